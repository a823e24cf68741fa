#include "policies/aging/sweep.h"

#include <sys/resource.h>

#include "base/counters.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

using Stage = Age::Stage;

/// This many touched pages in a row are a scan, and not one large object or luck.
constexpr size_t kScanPages = 48;
constexpr size_t kFirstReach = 16 * kMiB;
constexpr size_t kLongestReach = 256 * kMiB;
constexpr Duration kScanTimeout = 60ms;

template <class Visit>
void for_each_file_backed_span(Ledger& ledger, PageRange range, Visit visit) {
  for (Span& span : ledger.file_backed) {
    if (span.run.range.overlaps(range) && !span.run.exempt) visit(span);
  }
}

bool looks_scanned(const PageSet& touched, size_t pages) {
  size_t longest = 0;
  touched.for_each_stretch([&](PageSet::Stretch stretch) { longest = std::max(longest, stretch.count); });
  return longest >= std::min(kScanPages, pages);
}

}  // namespace

bool Sweep::step() {
  const Time began = now();
  const Duration since_last = began - std::exchange(last_step_, began);
  if (ledger_.file_backed.empty()) return false;

  // A page comes back only through a fault, so a host that has taken none needs no looking at.
  rusage process{};
  rusage keeper{};
  const bool counted =
      sys::call(SYS_getrusage, RUSAGE_SELF, &process) && sys::call(SYS_getrusage, RUSAGE_THREAD, &keeper);
  const long major_faults = process.ru_majflt - keeper.ru_majflt;
  const long faults = major_faults + process.ru_minflt - keeper.ru_minflt;
  if (std::exchange(faults_, faults) != faults || !counted) ++fault_epoch_;
  // A host that waits for the disk much of the time has nothing to lose by our hurry.
  const bool stalling = (major_faults - std::exchange(major_faults_, major_faults)) * 400us > since_last;

  const Time deadline = began + std::min<Duration>(stalling ? since_last : since_last / 100, 10ms);
  const Span* last = &ledger_.file_backed.back();
  for (bool lap_done = false; !lap_done;) {
    Span& span = ledger_.file_backed.front();
    lap_done = &span == last || now() >= deadline;
    ledger_.file_backed.pop_front();
    ledger_.file_backed.push_back(span);
    visit(span);
  }
  close_idle_windows();
  return !windows_.empty() || (stalling && began - last_return_ < 1s);
}

void Sweep::visit(Span& span) {
  Age& age = span.age;
  if (age.stage == Stage::kSpilled) {
    if (span.run.exempt) return ledger_.postpone(span, {});
    ledger_.drop_dead_pages(span);
  }
  if (span.run.exempt || std::exchange(age.fault_epoch, fault_epoch_) == fault_epoch_) return;

  const size_t in_memory = ledger_.observer.in_memory(span.run).count();
  if (age.stage != Stage::kFingerprinted) {
    const size_t before = std::exchange(age.pages_in_memory, static_cast<uint16_t>(in_memory));
    if (in_memory > before) note_return(span, in_memory - before);
  }
  if (in_memory != 0) drop_cache_behind_copies(span);
}

void Sweep::note_return(Span& span, size_t pages) {
  last_return_ = now();
  count(Counter::kReturnedBytes, pages * kPageSize);
  span.pool->history.note_return(pages, span.age.strikes_when_spilled, last_return_);
  if (looks_scanned(ledger_.observer.touched(span.run), span.run.range.pages())) read_ahead_around(span);
  if (span.age.stage != Stage::kSpilled) return;
  span.age.backoff = static_cast<uint8_t>(std::min(span.age.backoff + 1, 8));
  ledger_.end_watch(span);
  heap->give_back(span, last_return_ + span.age.backoff_delay() / 2, false);
}

/// A page that is written is copied, and the file's version stays cached behind it, so it would be in RAM twice.
void Sweep::drop_cache_behind_copies(Span& span) {
  const Run& run = span.run;
  const std::optional<Residency> pages =
      run.segment != nullptr ? ledger_.observer.read_pagemap(run.range) : std::nullopt;
  if (!pages) return;
  const auto copies = static_cast<uint16_t>(pages->own.count());
  if (std::exchange(span.age.private_pages, copies) >= copies) return;
  pages->own.for_each_range(run.range, [&](PageRange range) { run.segment->drop_cache(range); });
}

void Sweep::read_ahead_around(const Span& span) {
  const PageRange head = span.run.range;
  auto* window = std::ranges::find_if(windows_, [&](const Window& each) { return each.range.overlaps(head); });
  if (window == windows_.end()) {
    if (windows_.full()) return;
    window = &windows_.push_back({head, kFirstReach / 2});
    count(Counter::kReadaheads);
  }
  window->last_progress = now();

  // The direction is unknown, so the window grows both ways, and further each time that the scan nears an edge.
  const size_t margin = window->reach / 2;
  if (window->range.begin + margin <= head.begin && head.end() + margin <= window->range.end()) return;
  window->reach = std::min(window->reach * 2, kLongestReach);
  std::byte* begin = std::min(window->range.begin, head.begin - window->reach);
  std::byte* end = std::max(window->range.end(), head.end() + window->reach);
  const PageRange old = std::exchange(window->range, {begin, static_cast<size_t>(end - begin)});
  for_each_file_backed_span(ledger_, window->range, [&](const Span& each) {
    if (&each == &span || !each.run.range.overlaps(old)) sys::advise(each.run.range, MADV_NORMAL);
  });
}

void Sweep::close_idle_windows() {
  for (size_t index = windows_.size(); index-- > 0;) {
    if (now() - windows_[index].last_progress < kScanTimeout) continue;
    for_each_file_backed_span(ledger_, windows_[index].range,
                              [](const Span& span) { sys::advise(span.run.range, MADV_RANDOM); });
    windows_.erase_unordered(windows_[index]);
  }
}

}  // namespace stanch
