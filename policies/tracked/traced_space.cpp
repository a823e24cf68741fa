#include "policies/tracked/traced_space.h"

#include <linux/futex.h>

#include "base/owned.h"

namespace stanch {
namespace {

constexpr size_t kSpaceSize = 960 * kMiB;
constexpr size_t kMargin = 32;
constexpr size_t kLargestDense = 4 * kKiB;

}  // namespace

bool TracedSpace::create() {
  const Span* span = heap->lend(kSpaceSize, Span::Use::kSlabs, &region_);
  region_.by_page = reinterpret_cast<Slab**>(arena::map(kSpaceSize / kPageSize * sizeof(void*)));
  mirror_ = arena::map(kSpaceSize + kPageSize);
  states_ = reinterpret_cast<ByteState*>(arena::map(kSpaceSize));
  if (span == nullptr || region_.by_page == nullptr || mirror_ == nullptr || states_ == nullptr) return false;
  region_.range = span->run.range;
  // A wide read may begin a little before the first object.
  used_ = kPageSize;
  return static_cast<bool>(sys::call(SYS_mprotect, range().begin, kSpaceSize, PROT_NONE));
}

Slab* TracedSpace::make_slab(size_t slot_size, size_t bytes) {
  arena::Owned<Slab> slab(used_ + bytes + kPageSize <= range().size ? arena::create<Slab>() : nullptr);
  auto* records = static_cast<Record*>(slab ? arena::allocate(bytes / slot_size * sizeof(Record)) : nullptr);
  if (records == nullptr) return nullptr;
  *slab = {range().begin + used_, slot_size, static_cast<uint32_t>(bytes / slot_size), Slab::Style::kTraced, records};
  std::fill_n(region_.by_page + used_ / kPageSize, bytes / kPageSize, slab.get());
  used_ += bytes;
  return slab.release();
}

Placed TracedSpace::allocate(size_t size, size_t alignment, StackId stack, bool dense) {
  if (alignment > kPageSize || size > kSpaceSize) return {};
  const size_t needed = round_up(size + 2 * kMargin + (alignment > 16 ? alignment : 0), 16);
  Slab* slab = nullptr;
  if (!dense || needed > kLargestDense) {
    slab = make_slab(round_up(needed, kPageSize), round_up(needed, kPageSize));
  } else {
    Slab*& bin = bins_[size_class(needed)];
    while (bin != nullptr && bin->is_released) std::exchange(bin, bin->next_with_room)->bin = nullptr;
    if (bin == nullptr && (bin = make_slab(usable_size(needed), kBlockSize)) != nullptr) bin->bin = &bin;
    slab = bin;
  }
  if (slab == nullptr) return {};
  const Placed placed = PackedHeap::take_slot(*slab, size, stack);
  const uintptr_t slot = address_of(placed.object.slot());
  placed.object.record->offset = static_cast<uint32_t>(round_up(slot + kMargin, alignment) - slot);
  if (!placed.zeroed) std::memset(contents(address_of(placed.object.begin())), 0, size);
  return {placed.object, true};
}

void TracedSpace::free(Tracked object) {
  if (object.slab->bin != nullptr && !object.slab->is_released) return PackedHeap::release(object);
  object.record->state = Record::State::kQuarantined;
  if (object.slab->slots == 1 && object.slab->slot_size > kBlockSize)
    sys::advise({contents(address_of(object.slot())), object.slab->slot_size}, MADV_DONTNEED);
}

/// The kernel goes on using the mirror. The states, which have no more use, keep what that held for catch_up().
bool TracedSpace::release_under_calls(Slab& slab, size_t bytes) {
  std::byte* mirror = mirror_of(address_of(slab.begin));
  const Mapping spare(arena::map(bytes), bytes);
  if (!spare) return false;
  std::byte* copy = spare.page(0);
  std::memcpy(copy, mirror, bytes);
  std::memcpy(states(address_of(slab.begin), bytes).data(), copy, bytes);
  slab.is_released = static_cast<bool>(
      sys::call(SYS_mremap, copy, bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP, slab.begin));
  slab.was_released_under_calls = slab.is_released;
  // Whoever waits there would miss a wake-up at the true address.
  for (size_t at = 0; at < std::min(bytes, kBlockSize); at += sizeof(uint32_t)) {
    for (const int wake : {FUTEX_WAKE_PRIVATE, FUTEX_WAKE}) sys::call(SYS_futex, mirror + at, wake, INT32_MAX);
  }
  return slab.is_released;
}

void TracedSpace::catch_up(uintptr_t address, size_t size) const {
  const std::span<std::byte> before = std::as_writable_bytes(states(address, size));
  const std::byte* mirror = mirror_of(address);
  for (size_t at = 0; at < before.size(); ++at) {
    if (mirror[at] != before[at]) *pointer_at(address + at) = before[at] = mirror[at];
  }
}

void TracedSpace::release_all() { release(PageRange{range().begin, used_}); }

bool TracedSpace::release(Slab& slab) {
  if (slab.is_released) return true;
  const size_t bytes = slab.slots == 1 ? slab.slot_size : kBlockSize;
  if (slab.calls_under_way != 0) return release_under_calls(slab, bytes);
  // The contents are moved back in one call, so that no thread finds the pages open and empty.
  slab.is_released = static_cast<bool>(sys::call(SYS_mremap, contents(address_of(slab.begin)), bytes, bytes,
                                                 MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP, slab.begin));
  return slab.is_released;
}

void TracedSpace::release(PageRange pages) {
  for (std::byte* page = std::max(pages.begin, range().begin); page < std::min(pages.end(), range().end());
       page += kPageSize) {
    if (Slab* slab = region_.slab_at(page)) release(*slab);
  }
}

}  // namespace stanch
