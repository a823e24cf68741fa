#include "policies/cyclic/ring.h"

#include "base/check.h"
#include "base/counters.h"
#include "base/profile/profile.h"

namespace stanch {
namespace {

/// An object that would need a larger buffer is left to the other policies.
constexpr size_t kLargestBuffer = kGiB;

constexpr uint32_t kBoundWatchesPerSite = 4;

}  // namespace

/// The old buffer stays, since its objects are in use. Slots at least triple, so all the old ones together are smaller
/// than the new one.
bool Ring::grow(CyclicSite& site, size_t size, size_t alignment) {
  const size_t wanted = begin_ == nullptr && size <= usable_size(site.largest) ? usable_size(site.largest)
                                                                               : std::max(2 * size, 3 * slot_size_);
  // A size class is a multiple of any power of two that divides a size in it.
  const size_t slot_size = usable_size(round_up(wanted, alignment));
  if (slot_size > kLargestBuffer / site.capacity || alignment > kBlockSize) return false;
  const size_t bytes = slot_size * site.capacity;
  Span* span = heap->lend(round_up(bytes, kBlockSize), Span::Use::kRing, nullptr, slot_size);
  if (span == nullptr) return false;
  site.buffer_bytes += bytes;
  count(Counter::kCyclicBytes, bytes);
  slot_size_ = slot_size;
  begin_ = next_ = counted_to_ = span->run.range.begin;
  end_ = begin_ + bytes;
  return true;
}

Ring::Outcome Ring::allocate(CyclicSite& site, size_t size, size_t alignment) {
  if (site.take_early_object()) return {};
  if (slot_size_ != 0) count_ += static_cast<size_t>(next_ - std::exchange(counted_to_, next_)) / slot_size_;
  stop_ = next_;
  if ((size > slot_size_ || slot_size_ % alignment != 0 || alignment > kBlockSize) && !grow(site, size, alignment))
    return {};
  if (next_ == end_) {
    next_ = begin_;
    count(Counter::kLaps);
    // A ring sees no frees, so the share that would have leaked is taken from training.
    const uint64_t saved = static_cast<size_t>(end_ - begin_) * site.kept_percent / 100;
    site.reused_bytes += saved;
    count(Counter::kReusedBytes, saved);
  }
  ++count_;
  STANCH_CHECK(next_ >= begin_ && next_ + slot_size_ <= end_ && size <= slot_size_);

  if (bound_watch_ == nullptr && site.bound_watches < kBoundWatchesPerSite && BoundWatch::has_time()) {
    ++site.bound_watches;
    bound_watch_ = BoundWatch::make(site.bound, site.capacity, slot_size_);
  }
  const BoundWatch::Report report = bound_watch_ != nullptr ? bound_watch_->attend(count_, size) : BoundWatch::Report{};
  if (report.touched_past != 0) return {nullptr, report.touched_past};

  void* object = report.object != nullptr ? report.object : pop();
  counted_to_ = next_;
  // NOLINTNEXTLINE(clang-analyzer-core.DivideZero): a ring that has room has a slot size.
  stop_ = next_ + std::min(static_cast<size_t>(end_ - next_) / slot_size_, report.next_count - count_ - 1) * slot_size_;
  return {object};
}

}  // namespace stanch
