#include "uffd/parking/errand.h"

namespace stanch {

Errand::Errand() {
  std::array<int, 2> ends{};
  if (!sys::call(SYS_pipe2, ends.data(), O_CLOEXEC | O_NONBLOCK)) return;
  bell_ = Descriptor({ends[0]});
  rope_ = Descriptor({ends[1]});
}

bool Errand::post(Duration patience) {
  state_ = kOffered;
  if (patience > 0ns && sys::call(SYS_write, rope_.get(), "", 1)) wait_while_equal(state_, kOffered, patience);
  uint32_t offered = kOffered;
  return !state_.compare_exchange_strong(offered, kNone);
}

bool Errand::await(Duration patience) {
  if (state_.load() == kTaken) wait_while_equal(state_, kTaken, patience);
  return state_.load() == kNone;
}

void Errand::run() {
  std::array<char, 64> rings{};
  sys::raw(SYS_read, bell_.get(), sys::word(rings.data()), rings.size());
  uint32_t offered = kOffered;
  if (!state_.compare_exchange_strong(offered, kTaken)) return;
  body_(argument_);
  state_ = kNone;
  wake(state_);
}

}  // namespace stanch
