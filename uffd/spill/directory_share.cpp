#include "uffd/spill/directory_share.h"

#include <algorithm>

namespace stanch {
namespace {

/// Counting the others takes two calls for each, so a little more is claimed than is needed.
constexpr uint64_t kStep = 4 * kMiB;

}  // namespace

void DirectoryShare::set_claim(uint64_t bytes) {
  error_ = board_.post(Board::Topic::kClaimedPages, round_up(bytes, kPageSize) / kPageSize);
  claimed_ = error_ == 0 ? bytes : 0;
}

bool DirectoryShare::claim(const char* directory, uint64_t bytes, uint64_t limit) {
  if (bytes <= claimed_) return true;
  if (bytes > limit) return false;
  board_.open(directory);
  // The claim comes before the count, so that two processes cannot both take the last of the room.
  const uint64_t before = claimed_;
  set_claim(round_up(bytes, kStep));
  const uint64_t room = limit - std::min(limit, claimed_by_others());
  if (claimed_ > room) set_claim(bytes <= room ? room : before);
  return bytes <= room;
}

void DirectoryShare::shrink_to(uint64_t bytes) {
  if (round_up(bytes, kStep) < claimed_) set_claim(round_up(bytes, kStep));
}

}  // namespace stanch
