#include "policies/tracing/traced_space.h"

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

bool TracedSpace::release(Slab& slab) {
  if (slab.is_released) return true;
  const size_t bytes = slab.slots == 1 ? slab.slot_size : kBlockSize;
  // One step, so that no thread finds the pages open and empty.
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
