#include "policies/heap/cursor.h"

#include "base/options.h"
#include "base/pressure.h"

namespace stanch {
namespace {

/// From this size on, fresh slots are handed out one at a time, so that calloc can leave their pages untouched.
constexpr size_t kUntouchedSlot = 4 * kPageSize;

constexpr uint64_t low_bits(size_t count) { return count >= 64 ? ~uint64_t{0} : (uint64_t{1} << count) - 1; }

class Busy {
 public:
  explicit Busy(uint32_t& state) : state_(state) {
    __atomic_store_n(&state_, state_ + 257, __ATOMIC_RELAXED);
    std::atomic_thread_fence(std::memory_order_release);
    std::atomic_signal_fence(std::memory_order_seq_cst);
  }
  Busy(const Busy&) = delete;
  Busy& operator=(const Busy&) = delete;
  ~Busy() {
    std::atomic_signal_fence(std::memory_order_seq_cst);
    __atomic_store_n(&state_, state_ - 1, __ATOMIC_RELEASE);
  }

 private:
  uint32_t& state_;
};

}  // namespace

void Cursor::flush(size_t count) {
  const Busy busy(busy_);
  for (size_t index = 0; index < count;) {
    const size_t word = span_->slot_of(stack_[index]) / 64;
    uint64_t bits = 0;
    for (size_t slot = 0; index < count && (slot = span_->slot_of(stack_[index])) / 64 == word; ++index) {
      bits |= uint64_t{1} << (slot % 64);
    }
    heap->free_slots(*span_, word, bits);
  }
  std::copy(stack_.begin() + count, stack_.begin() + top_, stack_.begin());
  top_ -= count;
  note_places();
}

void Cursor::note_places() {
  if (unchecked_room_ != 0) return;
  for (size_t index = 0; index < top_; ++index) places_[key_of(stack_[index])] = static_cast<uint8_t>(index);
}

// A cursor's memory stays readable after it is destroyed. As the reader of a sequence lock, this races with the owner's
// plain stores on purpose, and throws away what it read if `busy_` has changed.
__attribute__((no_sanitize("thread"))) bool Cursor::has_in_hand(const Span& span, const void* object) const {
  const uint32_t before = __atomic_load_n(&busy_, __ATOMIC_ACQUIRE);
  if (before % 256 != 0 || __atomic_load_n(&span_, __ATOMIC_ACQUIRE) != &span) return false;
  bool found = span.slot_of(object) >= __atomic_load_n(&next_fresh_, __ATOMIC_ACQUIRE);
  const size_t place = __atomic_load_n(&places_[key_of(object)], __ATOMIC_ACQUIRE);
  found = found || (place < std::min(__atomic_load_n(&top_, __ATOMIC_ACQUIRE), stack_.size()) &&
                    __atomic_load_n(&stack_[place], __ATOMIC_ACQUIRE) == object);
  return found && __atomic_load_n(&busy_, __ATOMIC_ACQUIRE) == before;
}

bool Cursor::take_freed_slots() {
  // Once enough slots have come back, all of them are taken, word by word.
  if (left_to_take_ <= 0) {
    const int32_t freed = span_->freed_count.load(std::memory_order_relaxed);
    const bool has_fresh = next_fresh_ < span_->slots;
    if (freed < (pool_.holds_samples ? 1 : std::min(span_->roomy_count(), has_fresh ? 64 : INT32_MAX))) return false;
    left_to_take_ = freed;
  }
  const size_t words = round_up(next_fresh_, 64) / 64;
  for (size_t looked = 0; looked < words; ++looked) {
    const size_t word = next_word_ < words ? next_word_ : 0;
    next_word_ = static_cast<uint32_t>(word + 1);
    for (uint64_t bits = span_->freed.take(word); bits != 0;) {
      const int highest = 63 - std::countl_zero(bits);
      stack_[top_++] = span_->slot(word * 64 + static_cast<size_t>(highest));
      bits ^= uint64_t{1} << highest;
    }
    if (top_ == 0) continue;
    span_->freed_count.fetch_sub(static_cast<int32_t>(top_), std::memory_order_relaxed);
    left_to_take_ -= static_cast<int32_t>(top_);
    note_places();
    return true;
  }
  left_to_take_ = 0;
  return false;
}

/// One call for many pages costs two thirds of what their faults would, but one allocation waits for all of it. So a
/// piece is either needed by under 1% of the allocations, or takes no longer than jemalloc's slowest 1% do.
size_t Cursor::piece_size() const {
  return span_->slot_size <= kBlockSize / 256 || span_->run.shared.load(std::memory_order_relaxed) ? kBlockSize
                                                                                                   : 4 * kPageSize;
}

/// A span of one block is for a slow site, and is left to its page faults.
void Cursor::populate(size_t end_slot) {
  const PageRange range = span_->run.range;
  const size_t from = round_up(size_t{next_fresh_} * span_->slot_size, piece_size());
  const size_t to = round_up(end_slot * span_->slot_size, piece_size());
  if (to <= from || range.size == kBlockSize || span_->slot_size > kPageSize) return;
  // Hundreds of slow threads would each keep most of a block resident and unused, for each of their sites.
  if (now() - std::exchange(last_fresh_block_, now()) > 100ms) return;
  // The file is mapped for random access, so without this the kernel would add its pages to the cache one by one.
  if (span_->run.shared.load(std::memory_order_relaxed)) sys::advise({range.begin + from, to - from}, MADV_WILLNEED);
  sys::call(SYS_madvise, range.begin + from, to - from, MADV_POPULATE_WRITE);
}

Allocation Cursor::take_fresh_slots() {
  if (span_->slot_size >= kUntouchedSlot || pool_.holds_samples) return {span_->slot(next_fresh_++), true};
  // Each batch starts at a random slot. Otherwise a program that keeps every sixteenth object would keep the same slot
  // of every page, and no two pages could be merged.
  const size_t most =
      piece_size() == kBlockSize || span_->slot_size > kPageSize ? kBatch : piece_size() / span_->slot_size;
  const size_t batch = std::min<size_t>(most, span_->slots - next_fresh_);
  populate(next_fresh_ + batch);
  size_t offset = span_->slot_size < kPageSize ? random_.below(batch) : 0;
  for (size_t index = batch; index-- > 0; offset = offset + 1 < batch ? offset + 1 : 0) {
    stack_[index] = span_->slot(next_fresh_ + offset);
  }
  next_fresh_ += static_cast<uint32_t>(batch);
  top_ = batch;
  note_places();
  return {pop(), true};
}

/// An active span cannot age, so it should be small; a retired span has a record and may cost a mapping, so it should
/// be large. The size follows the site's pace, and the square root of what it holds, which balances the two.
size_t Cursor::next_span_size(size_t most) {
  if (pool_.holds_samples) return kBlockSize;
  const Duration since_last = now() - last_fresh_span_;
  const size_t held = pool_.span_bytes.load(std::memory_order_relaxed);
  if (since_last < options.stale / 2 && paced_size_ < std::min(kChunkSize, held / 64)) paced_size_ *= 2;
  if (since_last > options.stale * 2 && paced_size_ > kBlockSize) paced_size_ /= 2;

  const size_t slot_size = class_size(pool_.size_class);
  const size_t balanced = size_t{1} << (std::bit_width(held) + 10) / 2;
  // Overflow is written one span behind, and only about a seventh of the headroom may be dirty.
  const size_t affordable =
      pressure::overflows() ? std::bit_floor(pressure::last_reading().headroom_without_cache / 32) : kChunkSize;
  const size_t wanted = std::max(
      {std::min({std::max(paced_size_, balanced), affordable, most}), kBlockSize, std::bit_ceil(16 * slot_size)});
  return std::min({wanted, kChunkSize, std::bit_floor(FreedSlots::kMostSlots * slot_size)});
}

/// After a fork, whatever is written to the rest of the span would be a private copy, which needs a pause to leave RAM.
/// A span that holds little is kept all the same, so that frequent forks do not multiply the spans. Past the allowance,
/// the anonymous spans of a few dozen threads or workers would be enough to use up the reserve.
bool Cursor::should_leave_private_span() const {
  const Run& run = span_->run;
  if (run.shared.load(std::memory_order_relaxed) || (!run.file_backed && !pressure::overflows())) return false;
  return size_t{span_->slots - next_fresh_} * span_->slot_size >= (run.file_backed ? 1 : kBlockSize) &&
         size_t{next_fresh_} * span_->slot_size >= kBlockSize / 2 &&
         heap->birth_of(pool_, run.range.size) != Birth::kAnonymous;
}

Allocation Cursor::refill() {
  const Busy busy(busy_);
  for (;;) {
    size_t most = kChunkSize;
    if (span_ != nullptr && should_leave_private_span()) {
      // The next fork is likely to come as soon.
      paced_size_ = most = std::bit_ceil(2 * size_t{next_fresh_} * span_->slot_size);
      retire(false);
    }
    if (span_ != nullptr) {
      if (take_freed_slots()) return {pop(), false};
      if (next_fresh_ < span_->slots) return take_fresh_slots();
      retire();
    }
    span_ = heap->activate(pool_, next_span_size(most), *this, owner_, next_fresh_);
    if (span_ == nullptr) return {};
    if (next_fresh_ == 0) last_fresh_span_ = now();
    left_to_take_ = 0;
  }
}

void Cursor::retire(bool adoptable) {
  if (span_ == nullptr) return;
  const Busy busy(busy_);
  flush(top_);
  for (size_t slot = next_fresh_; slot < span_->slots; slot = round_down(slot, 64) + 64) {
    heap->free_slots(*span_, slot / 64, low_bits(span_->slots - round_down(slot, 64)) & ~low_bits(slot % 64));
  }
  heap->retire(*std::exchange(span_, nullptr), adoptable);
}

}  // namespace stanch
