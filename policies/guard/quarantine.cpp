#include "policies/guard/quarantine.h"

#include <cstring>

#include "base/check.h"

namespace stanch {
namespace {

/// An object that has aged has left every cache, and the next free will check its bytes and its red zones.
/// Unless this is inlined, GCC takes it for a function with no effect, and drops the call.
[[gnu::always_inline]] inline void prefetch(Tracked object) {
  constexpr size_t kLine = 64;
  constexpr size_t kMostBytes = 8 * kLine;
  __builtin_prefetch(object.record);
  const std::byte* slot = object.slot();
  const size_t size = object.slab->slot_size;
  for (size_t offset = 0; offset < std::min(size, kMostBytes); offset += kLine) __builtin_prefetch(slot + offset);
  __builtin_prefetch(slot + size - 1);
}

}  // namespace

uint64_t Quarantine::place_for(size_t size) const {
  const size_t left = limits_.copies - head_ % limits_.copies;
  return head_ + (left < entry_size(size) ? left : 0);
}

bool Quarantine::is_full_for(size_t size) const {
  // An object counts for at most a sixteenth of the bytes, so a huge one does not flush all the rest.
  return objects_ != 0 && (objects_ >= limits_.objects || bytes_ > limits_.bytes ||
                           place_for(size) + entry_size(size) - tail_ > limits_.copies);
}

void Quarantine::add(Tracked object, StackId freed) {
  const size_t size = object.record->size;
  STANCH_CHECK(object.record->state != Record::State::kQuarantined);
  const uint64_t place = place_for(size);
  if (place != head_) entry_at(head_) = {};
  if (objects_ == 0) tail_ = place;
  entry_at(place) = {object};
  std::memcpy(reinterpret_cast<std::byte*>(&entry_at(place) + 1), object.begin(), copy_size(size));
  head_ = place + entry_size(size);
  bytes_ += std::min(size, limits_.bytes / 16);
  ++objects_;
  object.record->state = Record::State::kQuarantined;
  object.record->note = place % limits_.copies << 32 | static_cast<uint32_t>(freed);
}

void Quarantine::remove_oldest() {
  STANCH_CHECK(objects_ != 0 && tail_ < head_);
  const size_t size = oldest().record->size;
  tail_ += entry_size(size);
  bytes_ -= std::min(size, limits_.bytes / 16);
  if (--objects_ != 0 && !oldest()) tail_ += limits_.copies - tail_ % limits_.copies;
  if (objects_ != 0) prefetch(oldest());
}

std::span<const std::byte> Quarantine::copy_of(Tracked object) const {
  return {reinterpret_cast<const std::byte*>(&entry_at(object.record->note >> 32) + 1), copy_size(object.record->size)};
}

}  // namespace stanch
