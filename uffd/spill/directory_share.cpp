#include "uffd/spill/directory_share.h"

#include <algorithm>

#include "base/clock.h"
#include "base/random.h"

namespace stanch {
namespace {

// A byte of a lock stands for a page. Every lock starts at a multiple of kLongest, so none can touch another.
constexpr int64_t kLongest = int64_t{1} << 32;
constexpr uint64_t kPlaces = uint64_t{1} << 30;

/// Counting the others takes two calls for each, so a little more is claimed than is needed.
constexpr uint64_t kStep = 4 * kMiB;

struct flock lock_of(short type, int64_t begin, int64_t length) {
  return {.l_type = type, .l_whence = SEEK_SET, .l_start = begin, .l_len = length, .l_pid = 0};
}

}  // namespace

uint64_t DirectoryShare::claimed_in(int64_t begin, int64_t end) const {
  uint64_t bytes = 0;
  // The kernel names any one lock in the range. The shorter side is searched by recursion, which bounds its depth.
  while (begin < end) {
    struct flock found = lock_of(F_WRLCK, begin, end - begin);
    if (!sys::call(SYS_fcntl, directory_.get(), F_OFD_GETLK, &found) || found.l_type == F_UNLCK) break;
    const int64_t after = found.l_len != 0 ? found.l_start + found.l_len : end;
    if (found.l_start % kLongest == 0 && found.l_start != 0 && found.l_len < kLongest)
      bytes += static_cast<uint64_t>(found.l_len) * kPageSize;
    const bool is_nearer_begin = found.l_start - begin < end - after;
    bytes += is_nearer_begin ? claimed_in(std::exchange(begin, after), found.l_start)
                             : claimed_in(after, std::exchange(end, found.l_start));
  }
  return bytes;
}

void DirectoryShare::set_claim(uint64_t bytes) {
  const auto pages = std::min(static_cast<int64_t>(round_up(bytes, kPageSize) / kPageSize), kLongest - 1);
  struct flock change =
      bytes > claimed_ ? lock_of(F_RDLCK, offset_, pages) : lock_of(F_UNLCK, offset_ + pages, kLongest - pages);
  error_ = directory_ ? sys::call(SYS_fcntl, directory_.get(), F_OFD_SETLK, &change).error() : directory_.error();
  claimed_ = error_ == 0 ? bytes : 0;
}

bool DirectoryShare::claim(const char* directory, uint64_t bytes, uint64_t limit) {
  if (bytes <= claimed_) return true;
  if (bytes > limit) return false;
  if (!directory_) {
    directory_ = Descriptor::open(directory, O_RDONLY | O_DIRECTORY);
    const uint64_t random =
        scramble(static_cast<uint64_t>(now().count()) + scramble(address_of(this) + sys::thread_id()));
    offset_ = static_cast<int64_t>(1 + random % kPlaces) * kLongest;
  }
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
