#include "uffd/residency.h"

#include <sys/uio.h>

#include "base/kernel/proc.h"
#include "uffd/spill/segment.h"

namespace stanch {
namespace {

bool has_open_segment(const Run& run) {
  return run.segment != nullptr && run.segment->is_open() && run.merged == Merged::kNo;
}

}  // namespace

bool has_swapped() { return proc::number("/proc/thread-self/status", "VmSwap:").value_or(1) != 0; }

std::optional<PageSet> ask_residency(PageRange range) {
  std::array<unsigned char, kChunkPages> flags{};
  PageSet pages;
  if (!sys::call(SYS_mincore, range.begin, range.size, flags.data())) return std::nullopt;
  for (size_t page = 0; page < range.pages(); ++page) {
    if ((flags[page] & 1) != 0) pages.insert(page);
  }
  return pages;
}

// Through thread-self, because the process's own entry is empty once its main thread has exited.
PageObserver::PageObserver() : pagemap_(Descriptor::open("/proc/thread-self/pagemap", O_RDONLY)) {}

std::optional<Residency> PageObserver::read_pagemap(PageRange range) const {
  constexpr uint64_t kPresent = uint64_t{1} << 63;
  constexpr uint64_t kSwapped = uint64_t{1} << 62;
  constexpr uint64_t kFilePage = uint64_t{1} << 61;
  constexpr uint64_t kExclusive = uint64_t{1} << 56;
  std::array<uint64_t, kChunkPages> entries;
  const size_t size = range.pages() * sizeof(uint64_t);
  const uint64_t offset = address_of(range.begin) / kPageSize * sizeof(uint64_t);
  if (!pagemap_ || sys::call(SYS_pread64, pagemap_.get(), entries.data(), size, offset).value != sys::word(size)) {
    return std::nullopt;
  }
  Residency pages;
  for (size_t page = 0; page < range.pages(); ++page) {
    const uint64_t entry = entries[page];
    if ((entry & (kSwapped | kFilePage)) == kSwapped) pages.away.insert(page);
    if ((entry & kPresent) == 0) continue;
    ((entry & kFilePage) != 0 ? pages.read : (entry & kExclusive) != 0 ? pages.own : pages.shared).insert(page);
  }
  return pages;
}

std::optional<Residency> PageObserver::look(const Run& run) const {
  if (std::optional<Residency> exact = read_pagemap(run.range)) {
    // Frames in memory take the same RAM whether or not they are read.
    if (run.merged == Merged::kInMemory) exact->read = {};
    return exact;
  }
  if (!run.file_backed) return Residency{maybe_resident_pages(run.range), {}, {}};
  if (!has_open_segment(run)) return std::nullopt;

  // What survives the drop is mapped. Of that, what a second view of the file lacks is a private copy.
  run.segment->drop_cache(run.range);
  const Staging view = run.segment->stage(run.range);
  const std::optional<PageSet> resident = view ? ask_residency(run.range) : std::nullopt;
  if (!resident) return std::nullopt;
  const PageSet cached = resident_pages({view.page(0), run.range.size});
  return Residency{*resident - cached, {}, *resident & cached};
}

PageSet PageObserver::in_memory(const Run& run) const {
  // mincore calls every page resident in a file that the caller may not write, as an inherited one may be.
  // Frames are accounted for by their file.
  const bool may_be_idle_cache = run.spilled && keeps_cache();
  const std::optional<PageSet> resident =
      run.inherited || run.merged != Merged::kNo || may_be_idle_cache ? std::nullopt : ask_residency(run.range);
  return resident ? *resident : touched(run);
}

PageSet PageObserver::touched(const Run& run) const {
  if (const std::optional<Residency> pages = read_pagemap(run.range)) {
    return run.merged == Merged::kInMemory ? pages->own : pages->own | pages->read;
  }
  return run.inherited || run.merged != Merged::kNo ? PageSet() : resident_pages(run.range);
}

void PageObserver::open_pipe() {
  std::array<int, 2> ends{};
  if (!sys::call(SYS_pipe2, ends.data(), O_CLOEXEC | O_NONBLOCK)) return;
  pipe_out_ = Descriptor({ends[0]});
  pipe_in_ = Descriptor({ends[1]});
  const sys::Result grown = sys::call(SYS_fcntl, ends[1], F_SETPIPE_SZ, kMiB);
  pipe_size_ =
      static_cast<size_t>(std::max(grown ? grown.value : sys::call(SYS_fcntl, ends[1], F_GETPIPE_SZ).value, 0L));
}

// MADV_DONTNEED would unmap and keep the cache, but loses a write that races with it. MADV_PAGEOUT is safe, but drops
// the page, unless something else holds a reference. A pipe that the pages have been spliced into does.
void PageObserver::page_out_pinned(PageRange range) {
  // This takes the pages off the active list. It also splits a large folio that reaches outside the range, which the
  // reference would prevent.
  sys::advise(range, MADV_COLD);
  const iovec pages{range.begin, range.size};
  sys::call(SYS_vmsplice, pipe_in_.get(), &pages, 1, SPLICE_F_NONBLOCK);
  sys::advise(range, MADV_PAGEOUT);
}

void PageObserver::unmap_keeping_cache(const Run& run, const PageSet& pages) {
  size_t room = 0;
  pages.for_each_range(run.range, [&](PageRange range) {
    while (range.size != 0) {
      if (room == 0) {
        open_pipe();  // Closing the old one lets go of its pages without reading them.
        room = std::max(pipe_size_, kPageSize);
      }
      const size_t size = std::min(range.size, room);
      page_out_pinned({range.begin, size});
      range = {range.begin + size, range.size - size};
      room -= size;
    }
  });
  pipe_in_ = {};
  pipe_out_ = {};
}

void PageObserver::drop_cache_behind(const Run& run, const PageSet& copies) {
  if (run.segment != nullptr)
    copies.for_each_range(run.range, [&](PageRange range) { run.segment->drop_cache(range); });
}

void PageObserver::drop_unmapped(const Run& run, const PageSet& known) const {
  if (has_open_segment(run)) run.segment->drop_cache(run.range);
  // What is left has no descriptor, or is in a large folio that another run shares. Mapped in, it can be paged out.
  const std::optional<Residency> mapped = read_pagemap(run.range);
  // Without the pagemap that cannot be done, but no folio is larger than a chunk.
  if (!mapped && has_open_segment(run))
    run.segment->drop_cache({pointer_at(round_down(address_of(run.range.begin), kChunkSize)), kChunkSize});
  if (!mapped) return;
  const PageSet left = (run.inherited || run.merged != Merged::kNo ? known : resident_pages(run.range)) - mapped->own -
                       mapped->shared - mapped->read;
  left.for_each_range(run.range, [](PageRange range) { sys::advise(range, MADV_POPULATE_READ); });
  // Mapping a page also maps its cached neighbours, so this is a second pass.
  left.for_each_range(run.range, [](PageRange range) { sys::advise(range, MADV_PAGEOUT); });
}

}  // namespace stanch
