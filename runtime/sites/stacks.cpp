#include "runtime/sites/stacks.h"

#include "base/random.h"

namespace stanch {
namespace {

uint64_t mix(uint64_t hash, uintptr_t address) { return std::rotl((hash ^ address) * 0x9e3779b97f4a7c15, 29); }

}  // namespace

StackId Stacks::capture(Walker& walker, Frame frame, size_t depth) {
  std::array<uintptr_t, kDeepest> addresses;
  size_t size = 0;
  uint64_t hash = 0;
  walker.visit_frames(frame, [&](const Step& step, Frame) {
    hash = mix(hash, addresses[size++] = step.return_address);
    return size < depth;
  });
  return find_or_add(hash, {addresses.data(), size}, false);
}

StackId Stacks::keep(std::span<const uintptr_t> return_addresses) {
  uint64_t hash = 0;
  for (const uintptr_t address : return_addresses) hash = mix(hash, address);
  return find_or_add(hash, return_addresses, false);
}

StackId Stacks::find_or_add(uint64_t hash, std::span<const uintptr_t> return_addresses, bool is_cut) {
  std::atomic<Entry*>& bucket = buckets_[hash % buckets_.size()];
  const auto find = [&] {
    const Entry* entry = bucket.load(std::memory_order_acquire);
    while (entry != nullptr && entry->hash != hash) entry = entry->next;
    return entry != nullptr ? entry->id : StackId::kNone;
  };
  if (const StackId known = find(); known != StackId::kNone) [[likely]] {
    return known;
  }

  // Recursion can make a new stack of nearly every allocation.
  if (constexpr size_t kCutDepth = 6; last_id_ >= kMostWhole && return_addresses.size() > kCutDepth) {
    hash = 1;
    for (const uintptr_t address : return_addresses.first(kCutDepth)) hash = mix(hash, address);
    return find_or_add(hash, return_addresses.first(kCutDepth), true);
  }
  const size_t bytes = sizeof(Entry) + return_addresses.size() * sizeof(CodeAddress);
  auto* entry = static_cast<Entry*>(arena::allocate(bytes));
  if (entry == nullptr) return StackId::kNone;
  std::ranges::transform(return_addresses, entry->frames(), [](uintptr_t address) { return modules.locate(address); });

  const Lock lock(stacks_mutex);
  const size_t id = last_id_ + 1;
  const bool has_place = id / kBatch < batches_.size();
  if (has_place && batches_[id / kBatch] == nullptr)
    batches_[id / kBatch] = static_cast<Entry**>(arena::allocate(kBatch * sizeof(void*)));
  if (find() != StackId::kNone || !has_place || batches_[id / kBatch] == nullptr) {
    arena::release(entry, bytes);
    return find();
  }
  *entry = {hash, bucket.load(), static_cast<StackId>(id), static_cast<uint16_t>(return_addresses.size()), is_cut};
  batches_[id / kBatch][id % kBatch] = entry;
  last_id_ = id;
  bucket.store(entry, std::memory_order_release);
  return entry->id;
}

std::span<const CodeAddress> Stacks::frames(StackId id) const {
  return id != StackId::kNone ? std::span<const CodeAddress>(entry(id)->frames(), entry(id)->depth)
                              : std::span<const CodeAddress>();
}

}  // namespace stanch
