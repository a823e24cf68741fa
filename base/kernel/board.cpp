#include "base/kernel/board.h"

#include <algorithm>

#include "base/clock.h"
#include "base/random.h"

namespace stanch {
namespace {

/// Locks start this far apart, so none can touch another.
constexpr int64_t kSpacing = int64_t{1} << 32;

struct Region {
  int64_t first;
  int64_t places;
};

/// A release that knows only the first topic counts every lock that starts at a multiple of the spacing.
Region region_of(Board::Topic topic) {
  if (topic == Board::Topic::kClaimedPages) return {kSpacing, int64_t{1} << 30};
  return {(int64_t{1} << 62) + (static_cast<int64_t>(topic) << 58) + 1, int64_t{1} << 26};
}

struct flock lock_of(short type, int64_t begin, int64_t length) {
  return {.l_type = type, .l_whence = SEEK_SET, .l_start = begin, .l_len = length, .l_pid = 0};
}

}  // namespace

void Board::open(const char* directory) {
  if (directory_) return;
  directory_ = Descriptor::open(directory, O_RDONLY | O_DIRECTORY);
  place_ = scramble(static_cast<uint64_t>(now().count()) + scramble(address_of(this) + sys::thread_id()));
}

int Board::post(Topic topic, uint64_t figure) {
  uint64_t& posted = posted_[static_cast<size_t>(topic)];
  figure = std::min(figure, kLargest);
  if (figure == posted) return 0;
  const Region region = region_of(topic);
  const int64_t begin = region.first + static_cast<int64_t>(place_ % static_cast<uint64_t>(region.places)) * kSpacing;
  const auto length = static_cast<int64_t>(figure);
  struct flock change =
      figure > posted ? lock_of(F_RDLCK, begin, length) : lock_of(F_UNLCK, begin + length, kSpacing - length);
  const int error =
      directory_ ? sys::call(SYS_fcntl, directory_.get(), F_OFD_SETLK, &change).error() : directory_.error();
  if (error == 0) posted = figure;
  return error;
}

void Board::read_between(int64_t first, int64_t begin, int64_t end, Summary& summary) const {
  // The kernel names any one lock in the range. The shorter side is searched by recursion, which bounds its depth.
  while (begin < end) {
    struct flock found = lock_of(F_WRLCK, begin, end - begin);
    if (!sys::call(SYS_fcntl, directory_.get(), F_OFD_GETLK, &found) || found.l_type == F_UNLCK) return;
    const int64_t after = found.l_len != 0 ? found.l_start + found.l_len : end;
    if (found.l_start >= first && (found.l_start - first) % kSpacing == 0 && found.l_len < kSpacing) {
      ++summary.count;
      summary.sum += static_cast<uint64_t>(found.l_len);
      summary.largest = std::max(summary.largest, static_cast<uint64_t>(found.l_len));
    }
    found.l_start - begin < end - after ? read_between(first, std::exchange(begin, after), found.l_start, summary)
                                        : read_between(first, after, std::exchange(end, found.l_start), summary);
  }
}

Board::Summary Board::read(Topic topic) const {
  const Region region = region_of(topic);
  Summary summary;
  read_between(region.first, region.first, region.first + region.places * kSpacing, summary);
  return summary;
}

}  // namespace stanch
