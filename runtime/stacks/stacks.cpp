#include "runtime/stacks/stacks.h"

#include "base/random.h"
#include "runtime/loader/loaded_objects.h"

namespace stanch {
namespace {

uint64_t hash_of(std::span<const uintptr_t> return_addresses) {
  StackHash hash;
  for (const uintptr_t address : return_addresses) hash.add_outer(address);
  return hash.value();
}

/// Marks an address that is one past the start of an interrupted instruction, as a return address might be.
constexpr uintptr_t kExact = uintptr_t{1} << 63;

CodeAddress locate(uintptr_t marked) {
  CodeAddress address = modules.locate(marked & ~kExact);
  address.is_exact = (marked & kExact) != 0 ? 1 : 0;
  address.offset -= address.is_exact;
  return address;
}

}  // namespace

StackId Stacks::capture(Walker& walker, StackFrame frame, size_t depth) {
  return capture_from(walker, frame.return_address(), frame, depth, false);
}

StackId Stacks::capture_interrupted(Walker& walker, const mcontext_t& context, size_t depth) {
  return capture_from(walker, cpu::instruction_of(context) + 1, StackFrame::interrupted(context), depth, true);
}

StackId Stacks::keep(std::span<const uintptr_t> return_addresses, bool is_exact) {
  BoundedVector<uintptr_t, kDeepest> marked;
  for (const uintptr_t address : return_addresses)
    marked.push_back(address | (is_exact && marked.empty() ? kExact : 0));
  return find_or_add(hash_of(marked), marked, false);
}

StackId Stacks::capture_from(Walker& walker, uintptr_t first, StackFrame frame, size_t depth, bool is_exact) {
  std::array<uintptr_t, kDeepest> addresses;
  size_t size = 0;
  StackHash hash;
  uintptr_t mark = is_exact ? kExact : 0;
  const PageRange ours = our_extent();
  walker.visit_frames_from(first, frame, [&](const Step& step, StackFrame) {
    if ((size == 0 || is_exact) && ours.contains(pointer_at(step.return_address))) return (mark = 0, true);
    hash.add_outer(addresses[size++] = step.return_address | std::exchange(mark, 0));
    return size < depth;
  });
  return find_or_add(hash.value(), {addresses.data(), size}, false);
}

StackId Stacks::capture_whole(Walker& walker, StackFrame frame, ThreadSlot thread_slot) {
  const auto slot = static_cast<size_t>(thread_slot);
  const bool may_remember = thread_slot != ThreadSlot::kNone && slot < last_stacks_.size();
  if (may_remember && last_stacks_[slot] == nullptr) last_stacks_[slot] = arena::create<LastStack<kDeepest>>();
  if (!may_remember || last_stacks_[slot] == nullptr || our_extent().contains(pointer_at(frame.return_address())))
    return capture(walker, frame, kDeepest);
  LastStack<kDeepest>& last = *last_stacks_[slot];
  last.follow(walker, frame);
  if (const StackId known = find(last.hash()); known != StackId::kNone) return known;
  BoundedVector<uintptr_t, kDeepest> addresses;
  while (addresses.size() < last.size()) addresses.push_back(last.return_address(addresses.size()));
  return find_or_add(last.hash(), addresses, false);
}

StackId Stacks::find(uint64_t hash) const {
  const Entry* entry = buckets_[hash % buckets_.size()].load(std::memory_order_acquire);
  while (entry != nullptr && entry->hash != hash) entry = entry->next;
  return entry != nullptr ? entry->id : StackId::kNone;
}

StackId Stacks::find_or_add(uint64_t hash, std::span<const uintptr_t> return_addresses, bool is_cut) {
  if (const StackId known = find(hash); known != StackId::kNone) [[likely]] {
    return known;
  }

  // Recursion can make a new stack of nearly every allocation.
  if (constexpr size_t kCutDepth = 6; last_id_ >= kMostWhole && return_addresses.size() > kCutDepth) {
    return find_or_add(hash_of(return_addresses.first(kCutDepth)) + 1, return_addresses.first(kCutDepth), true);
  }
  const size_t bytes = sizeof(Entry) + return_addresses.size() * sizeof(CodeAddress);
  auto* entry = static_cast<Entry*>(arena::allocate(bytes));
  if (entry == nullptr) return StackId::kNone;
  std::ranges::transform(return_addresses, entry->frames(), locate);

  const Lock lock(stacks_mutex);
  const size_t id = last_id_ + 1;
  const bool has_place = id / kBatch < batches_.size();
  if (has_place && batches_[id / kBatch] == nullptr)
    batches_[id / kBatch] = static_cast<Entry**>(arena::allocate(kBatch * sizeof(void*)));
  if (find(hash) != StackId::kNone || !has_place || batches_[id / kBatch] == nullptr) {
    arena::release(entry, bytes);
    return find(hash);
  }
  std::atomic<Entry*>& bucket = buckets_[hash % buckets_.size()];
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
