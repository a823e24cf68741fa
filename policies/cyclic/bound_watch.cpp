#include "policies/cyclic/bound_watch.h"

#include "base/counters.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

constexpr int kRestFactor = 100;
constexpr Duration kFreeStart = 5ms;

/// Each takes up to three mappings.
constexpr uint32_t kMostBoundWatches = 1024;

constinit std::atomic<Time> rests_until{Time{}};
constinit std::atomic<uint32_t> bound_watches{0};

void charge_since(Time began) {
  const Time time = now();
  // The thread may have been descheduled.
  const Duration cost = std::min<Duration>(time - began, 500us);
  rests_until = std::max(rests_until.load(), time - kFreeStart * kRestFactor) + cost * kRestFactor;
}

}  // namespace

bool BoundWatch::has_time() { return now() >= rests_until.load(std::memory_order_relaxed); }

BoundWatch* BoundWatch::make(uint64_t bound, uint64_t capacity, size_t slot_size) {
  const Time began = now();
  arena::Owned<BoundWatch> bound_watch(++bound_watches <= kMostBoundWatches ? arena::create<BoundWatch>() : nullptr);
  if (!bound_watch) return nullptr;
  const size_t spacing = round_up(slot_size, TouchProbe::kWindow);
  Span* span = heap->lend(spacing * bound_watch->posts_.size(), Span::Use::kRing, nullptr, slot_size);
  if (span == nullptr) return nullptr;
  bound_watch->probe_ = TouchProbe(span->run.range);
  charge_since(began);
  if (!bound_watch->probe_) {
    heap->take_back(*span);
    return nullptr;
  }
  bound_watch->bound_ = bound;
  bound_watch->slot_size_ = slot_size;
  for (size_t index = 0; index < bound_watch->posts_.size(); ++index) {
    bound_watch->posts_[index] = {.place = span->run.range.begin + index * spacing,
                                  .last_age = (capacity + 1) << (7 * index)};
  }
  return bound_watch.release();
}

uint64_t BoundWatch::visit(Post& post, uint64_t age) {
  if (post.armed_age != 0 && probe_.was_touched(post.place, post.size)) return post.armed_age - 1;
  const bool goes_on = age < post.last_age || post.armed_age == 0;
  using enum TouchProbe::Arming;
  const TouchProbe::Arming arming =
      goes_on && !span_of(post.place)->run.exempt ? probe_.arm(post.place, post.size) : kFailed;
  if (arming == kTouchedMeanwhile) return age - 1;
  post.armed_age = arming == kDone ? age : 0;
  // Looks come soon at first, so that a bound that is a little too small shows before anything is overlaid.
  post.next_age = std::max(age + 1, std::min(age + 3 * (age - bound_ - 1), post.last_age));
  if (!goes_on) post.birth = 0;
  if (goes_on && post.armed_age == 0) post.next_age = UINT64_MAX / 2;  // The host has taken charge of the page.
  return 0;
}

BoundWatch::Report BoundWatch::attend(uint64_t count, size_t size) {
  const Time began = now();
  bool has_worked = false;
  Report report;
  for (Post& post : posts_) {
    if (post.birth != 0 && count - post.birth + 1 >= post.next_age) {
      has_worked = true;
      report.touched_past = std::max(report.touched_past, visit(post, count - post.birth + 1));
    }
    if (post.birth == 0 && size <= slot_size_ && has_time()) {
      if (report.object != nullptr) {
        report.next_count = count + 1;
      } else if (TouchProbe::make_private(post.place, slot_size_)) {
        has_worked = true;
        post = {post.place, slot_size_, count, bound_ + 1, 0, post.last_age};
        report.object = post.place;
        stanch::count(Counter::kWatchedSamples);
      }
    }
    if (post.birth != 0) report.next_count = std::min(report.next_count, post.birth + post.next_age - 1);
  }
  if (has_worked) charge_since(began);
  return report;
}

uint64_t BoundWatch::look_now() {
  for (Post& post : posts_) {
    const uint64_t age = std::exchange(post.armed_age, 0);
    if (age != 0 && probe_.was_touched(post.place, post.size)) return age - 1;
  }
  return 0;
}

void BoundWatch::part_from_parent() {
  for (const Post& post : posts_) {
    if (post.size != 0) TouchProbe::make_private(post.place, post.size);
  }
}

}  // namespace stanch
