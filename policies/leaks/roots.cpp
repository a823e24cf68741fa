#include "policies/leaks/roots.h"

#include "base/kernel/proc.h"
#include "policies/heap/space.h"
#include "policies/heap/span.h"
#include "policies/tracked/traced_space.h"
#include "uffd/residency.h"

namespace stanch::leaks {
namespace {

constinit std::atomic<bool> has_nested_stacks{false};

struct Area {
  PageRange range;
  bool is_readable = false;
  bool is_on_disk = false;
  bool is_main_stack = false;
  bool follows_guard = false;
  bool is_shared = false;
};

/// Whether a private mapping of a file has a page of its own. Nothing if that cannot be told, or not quickly.
std::optional<bool> has_written_pages(PageRange range, const PageObserver& observer) {
  constexpr size_t kLargestAskedAbout = 256 * kMiB;
  if (range.size > kLargestAskedAbout) return std::nullopt;
  for (size_t page = 0; page < range.pages(); page += kChunkPages) {
    const std::optional<Residency> pages =
        observer.read_pagemap(range.slice(page, std::min(kChunkPages, range.pages() - page)));
    if (!pages) return std::nullopt;
    if (!pages->written().empty()) return true;
  }
  return false;
}

/// Pointers get into a file's pages only where they are written, if only before the loader protects them.
bool may_hold_pointers(const proc::MapsLine& line, const PageObserver& observer) {
  constexpr size_t kLargestRelocated = 4 * kMiB;
  if (line.permissions.size() < 4 || line.name.starts_with("[v") || line.is_device_or_ours()) return false;
  if (!line.name.starts_with('/') || line.permissions[1] == 'w') return true;
  if (line.permissions != "r--p") return false;
  return has_written_pages(line.range, observer).value_or(line.range.size <= kLargestRelocated);
}

/// Reading a page of shared memory that has never been used would allocate it, for good.
bool is_on_disk(const proc::MapsLine& line) {
  const bool is_in_memory = std::ranges::any_of(std::array{"/memfd:", "/dev/", "/SYSV"},
                                                [&](const char* start) { return line.name.starts_with(start); });
  return line.name.starts_with('/') &&
         (may_be_ours(line.range.begin) || (line.permissions.ends_with('s') && !is_in_memory));
}

bool is_listed(const proc::MapsLine& line, const PageObserver& observer) {
  return may_be_ours(line.range.begin) || may_hold_pointers(line, observer);
}

bool list_areas(Vector<Area>& areas) {
  std::byte* guard_end = nullptr;
  const PageObserver observer;
  return proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    if (is_listed(line, observer)) {
      areas.push_back({line.range, line.permissions.starts_with('r'), is_on_disk(line), line.name == "[stack]",
                       line.name.empty() && line.range.begin == guard_end, line.permissions.ends_with('s')});
    }
    guard_end = line.permissions.starts_with("---") ? line.range.end() : nullptr;
  });
}

/// glibc keeps a thread's record at the top of its stack, and the record begins by pointing at itself twice.
uintptr_t find_thread_record(const Area& area) {
  if (!area.follows_guard || !area.is_readable || area.range.size < 4 * kPageSize) return 0;
  for (uintptr_t at = address_of(area.range.end()) - 64; at > address_of(area.range.end()) - 2 * kPageSize; at -= 64) {
    const auto* words = reinterpret_cast<const uintptr_t*>(at);
    if (words[0] == at && words[2] == at) return at;
  }
  return 0;
}

/// What lies below a stack pointer is dead, and full of stale pointers.
uintptr_t start_of_live_part(const Area& area, const RootSources& sources) {
  if (has_nested_stacks) return address_of(area.range.begin);
  const uintptr_t record = find_thread_record(area);
  uintptr_t start = UINTPTR_MAX;
  bool has_thread = false;
  for (const StoppedThread& thread : sources.threads) {
    for (const uintptr_t pointer : {thread.stack_pointer, thread.interrupted_at - cpu::kRedZone}) {
      if (area.range.contains(pointer_at(pointer))) start = std::min(start, pointer);
    }
    has_thread = has_thread || thread.thread_pointer == record;
  }
  if ((area.is_main_stack || record != 0) && start != UINTPTR_MAX) return round_down(start, sizeof(void*));
  return record != 0 && !has_thread && sources.complete ? record : address_of(area.range.begin);
}

class Collector {
 public:
  Collector(const RootSources& sources, Vector<Extent>& roots) : sources_(sources), roots_(roots) {}

  void add(const Area& area) {
    if (arena::holds(area.range.begin)) return;
    start_ = start_of_live_part(area, sources_);
    const uintptr_t end = address_of(area.range.end());
    for (uintptr_t at = round_down(start_, kPageSize); at < end;) {
      const size_t unit = may_be_ours(pointer_at(at)) ? kBlockSize : kBatchPages * kPageSize;
      const PageRange batch{pointer_at(at), std::min(round_down(at, unit) + unit, end) - at};
      if (!may_be_ours(batch.begin) || !sources_.covers(span_of(batch.begin))) add_pages_in_use(area, batch);
      at += batch.size;
    }
  }

 private:
  static constexpr size_t kBatchPages = 16384;

  /// A program may reserve far more than it uses. False if it cannot be told.
  bool find_pages_in_use(const Area& area, PageRange batch, uint8_t* in_use) const {
    if (area.is_on_disk) return false;
    if (area.is_shared || !has_swapped_)
      return static_cast<bool>(sys::call(SYS_mincore, batch.begin, batch.size, in_use));
    for (size_t first = 0; first < batch.pages(); first += kChunkPages) {
      const PageRange part = batch.slice(first, std::min(kChunkPages, batch.pages() - first));
      const std::optional<Residency> pages = observer_.read_pagemap(part);
      if (!pages) return false;
      const PageSet written = pages->written();
      for (size_t page = 0; page < part.pages(); ++page) in_use[first + page] = written.contains(page) ? 1 : 0;
    }
    return true;
  }

  void add_pages_in_use(const Area& area, PageRange batch) {
    std::array<uint8_t, kBatchPages> in_use;
    if (!find_pages_in_use(area, batch, in_use.data()))
      in_use.fill(area.is_readable || (area.is_on_disk && may_be_ours(batch.begin)) ? 1 : 0);
    const auto is_in_use = [](uint8_t flags) { return (flags & 1) != 0; };
    const uint8_t* end = in_use.data() + batch.pages();
    for (const uint8_t* first = in_use.data(); (first = std::find_if(first, end, is_in_use)) != end;) {
      const uint8_t* last = std::find_if_not(first, end, is_in_use);
      add_readable(batch.slice(static_cast<size_t>(first - in_use.data()), static_cast<size_t>(last - first)), area);
      first = last;
    }
  }

  void add_readable(PageRange range, const Area& area) {
    if (!area.is_readable) sys::call(SYS_mprotect, range.begin, range.size, PROT_READ);
    if (sys::advise(range, MADV_POPULATE_READ)) return add_extent(range, area);
    for (size_t page = 0; page < range.pages(); ++page) {
      if (sys::is_readable(address_of(range.page(page)))) add_extent(range.slice(page, 1), area);
    }
  }

  void add_extent(PageRange range, const Area& area) {
    const Extent whole{std::max(address_of(range.begin), start_), address_of(range.end())};
    const Extent& ours = sources_.own_data;
    for (const Extent part :
         {Extent{whole.begin, std::min(whole.end, ours.begin)}, Extent{std::max(whole.begin, ours.end), whole.end}}) {
      if (part.begin < part.end)
        roots_.push_back({part.begin, part.end, area.is_shared, start_ != address_of(area.range.begin)});
    }
  }

  const RootSources& sources_;
  Vector<Extent>& roots_;
  const PageObserver observer_;
  const bool has_swapped_ = has_swapped();
  uintptr_t start_ = 0;
};

}  // namespace

void note_nested_stacks() { has_nested_stacks = true; }

bool may_have_shared_roots() {
  bool found = false;
  const PageObserver observer;
  const bool listed = proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    found = found || (line.permissions.ends_with('s') && !arena::holds(line.range.begin) && is_listed(line, observer));
  });
  return found || !listed;
}

bool find_roots(const RootSources& sources, Vector<Extent>& roots) {
  Vector<Area> areas;
  const bool listed = list_areas(areas);
  Collector collector(sources, roots);
  for (const Area& area : areas) collector.add(area);
  // A signal stack that tracing has given a thread is among our records, and has its registers near the top.
  for (const StoppedThread& thread : sources.threads) {
    constexpr size_t kLargestSignalFrame = 16 * kKiB;
    uintptr_t end = round_up(thread.stack_pointer, kPageSize);
    if (!arena::holds(pointer_at(thread.stack_pointer))) continue;
    while (end < thread.stack_pointer + kLargestSignalFrame && sys::is_readable(end)) end += kPageSize;
    roots.push_back({round_down(thread.stack_pointer, sizeof(void*)), end});
  }
  // The host may have protected objects of its own.
  for (const Area& area : areas) {
    const Span* span = span_of(area.range.begin);
    if (!area.is_readable && span != nullptr && span->run.exempt && !traced_space.traps(address_of(area.range.begin)))
      sys::call(SYS_mprotect, area.range.begin, area.range.size, PROT_READ);
  }
  return listed && !areas.failed() && !roots.failed();
}

}  // namespace stanch::leaks
