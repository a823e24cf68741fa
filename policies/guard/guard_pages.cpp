#include "policies/guard/guard_pages.h"

namespace stanch {
namespace {

// A loop that runs on past its object is stopped for this far. The gaps cost addresses, and next to no memory.
constexpr size_t kGapBefore = 16 * kKiB;
constexpr size_t kGapAfter = 108 * kKiB;
constexpr size_t kSlabSize = 2 * kMiB;

/// Mapped anew, the pages are empty and rejoin the mapping around them. A process at its limit of mappings or addresses
/// is refused that, and the rest may fail too.
void make_inaccessible(Slab& slab, PageRange range) {
  constexpr int kFlags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED;
  if (sys::call(SYS_mmap, range.begin, range.size, PROT_NONE, kFlags, -1, 0)) return;
  slab.may_hold_old_bytes = true;
  sys::call(SYS_mprotect, range.begin, range.size, PROT_NONE);
  sys::advise(range, MADV_DONTNEED);
}

Slab& guarded_slab_at(uintptr_t address) { return *static_cast<Region*>(span_of(pointer_at(address))->tenant)->only; }

/// An inaccessible page keeps its bytes.
void copy_with_page_open(uintptr_t address, void* to, const void* from, size_t size) {
  const uintptr_t page = round_down(address, kPageSize);
  if (!sys::call(SYS_mprotect, page, kPageSize, PROT_READ | PROT_WRITE)) return;
  std::memcpy(to, from, size);
  sys::call(SYS_mprotect, page, kPageSize, PROT_NONE);
}

Slab* make_guarded_slab(size_t slot_size, size_t bytes) {
  Slab* slab = PackedHeap::make_slab(slot_size, bytes);
  if (slab == nullptr) return nullptr;
  slab->style = Slab::Style::kGuarded;
  span_of(slab->begin)->is_guarded = true;
  make_inaccessible(*slab, {slab->begin, bytes});
  return slab;
}

}  // namespace

PageRange GuardPages::pages_of(Tracked object) {
  return object.record->size != 0 ? PageRange::covering(object.begin(), object.record->size)
                                  : PageRange{object.begin(), 0};
}

Placed GuardPages::allocate(size_t size, size_t alignment, bool guard_start, StackId stack) {
  if (alignment > kPageSize) return {};
  const size_t pages = std::max<size_t>(round_up(size, kPageSize) / kPageSize, 1);
  const auto bin = static_cast<size_t>(std::bit_width(pages - 1));
  Slab* slab = nullptr;
  if (bin >= bins_.size()) {
    const size_t bytes = round_up(kGapBefore + pages * kPageSize + kGapAfter, kBlockSize);
    slab = make_guarded_slab(bytes, bytes);
  } else if ((slab = bins_[bin]) == nullptr) {
    slab = bins_[bin] = make_guarded_slab(kGapBefore + (kPageSize << bin) + kGapAfter, kSlabSize);
    if (slab != nullptr) slab->bin = &bins_[bin];
  }
  if (slab == nullptr) return {};

  const Tracked object = PackedHeap::take_slot(*slab, size, stack).object;
  if (slab->has_given_way) make_inaccessible(*slab, {object.slot(), slab->slot_size});
  // jemalloc, too, aligns only the smallest objects to less than 16.
  const size_t unit = std::max<size_t>(alignment, size <= 8 ? 8 : 16);
  object.record->offset =
      static_cast<uint32_t>(kGapBefore + (guard_start ? 0 : round_down(pages * kPageSize - size, unit)));
  const PageRange open = pages_of(object);
  if (open.size != 0 && !sys::call(SYS_mprotect, open.begin, open.size, PROT_READ | PROT_WRITE)) {
    PackedHeap::release(object);
    return {};
  }
  ++open_count_;
  return {object, !slab->may_hold_old_bytes};
}

bool GuardPages::give_way(uintptr_t address) {
  guarded_slab_at(address).has_given_way = true;
  return static_cast<bool>(sys::call(SYS_mprotect, round_down(address, kPageSize), kPageSize, PROT_READ | PROT_WRITE));
}

void GuardPages::peek(uintptr_t address, std::span<std::byte> into) {
  if (guarded_slab_at(address).has_given_way)
    copy_with_page_open(address, into.data(), pointer_at(address), into.size());
}

void GuardPages::poke(uintptr_t address, std::span<const std::byte> bytes) {
  guarded_slab_at(address).has_given_way = true;
  copy_with_page_open(address, pointer_at(address), bytes.data(), bytes.size());
}

void GuardPages::close(Tracked object) {
  --open_count_;
  const PageRange open = pages_of(object);
  if (open.size != 0) make_inaccessible(*object.slab, open);
}

}  // namespace stanch
