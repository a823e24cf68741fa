#include "uffd/spill/rewrite.h"

#include <cstring>

#include "base/pressure.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Each changed page costs the pause a copy. A run with more of them is not stale after all.
constexpr size_t kMostKept = 128;

}  // namespace

bool Rewrite::plan_in_place(Disk& disk, Run& run, const PageSet& pages) {
  if (run.segment == nullptr || run.merged != Merged::kNo) return false;
  // Once a page is private, the block behind it is hidden from us and from any child forked later.
  bool hidden = true;
  pages.for_each_range(run.range, [&](PageRange range) { hidden = hidden && sys::advise(range, MADV_POPULATE_WRITE); });
  disk.refresh_lineage();
  if (!hidden || !disk.is_unshared(run) || !disk.has_space_for(pages.count() * kPageSize)) return false;
  run_ = &run;
  in_place_ = true;
  compared_ = pages;
  transfer_ = {run.segment, run.range, run.range.begin, pages};
  return true;
}

bool Rewrite::plan_whole(Disk& disk, Run& run, const PageSet& live, Sharing sharing) {
  read_in(run, live);
  PageSet written;
  {
    const gate::Pass pass;
    if (!may_read(run, live, pass)) return false;
    live.for_each([&](size_t page) {
      if (!page_is_zero(run.range.page(page))) written.insert(page);
    });
  }
  Segment* segment = disk.reserve(run.range, written.count() * kPageSize, sharing);
  if (segment == nullptr) return false;
  run_ = &run;
  sharing_ = sharing;
  compared_ = live;
  transfer_ = {segment, run.range, run.range.begin, written};
  return true;
}

bool Rewrite::prepare() {
  if (transfer_.error != 0) return false;
  copy_ = transfer_.segment->stage(run_->range);
  if (!in_place_) staging_ = transfer_.segment->stage(run_->range, sharing_);
  if (!copy_ || (!in_place_ && !staging_)) return false;
  bool ready = true;
  const auto map_in = [&](PageRange range) { ready = ready && sys::advise(range, MADV_POPULATE_READ); };
  // Near the limit the kernel may have dropped the pages as soon as they were written, and drops what is not mapped.
  transfer_.pages.for_each_range(
      copy_.range(), [&](PageRange range) { pressure::overflows() ? read_in_pieces(range, map_in) : map_in(range); });
  // Under some hypervisors the first touch of a mapped page is itself slow.
  if (ready)
    transfer_.pages.for_each([&](size_t page) { (void)*static_cast<const volatile std::byte*>(copy_.page(page)); });
  return ready;
}

void Rewrite::swap(Disk& disk, const Pause& pause) {
  const PageRange range = run_->range;
  if (sharing_ == Sharing::kShared && !may_share(*run_)) return;
  if (Pause::is_in_use(range) || !may_read(*run_, compared_, pause.pass())) return;
  compared_.for_each([&](size_t page) {
    const bool same = transfer_.pages.contains(page) ? std::memcmp(range.page(page), copy_.page(page), kPageSize) == 0
                                                     : page_is_zero(range.page(page));
    if (!same) kept_.insert(page);
  });

  if (in_place_) {
    (compared_ - kept_).for_each_range(range, [](PageRange pages) { sys::advise(pages, MADV_DONTNEED); });
    swapped_ = true;
  } else if (kept_.count() <= kMostKept && staging_.populate(kept_)) {
    kept_.for_each([&](size_t page) { std::memcpy(staging_.page(page), range.page(page), kPageSize); });
    const bool was_file_backed = std::exchange(run_->file_backed, true);
    swapped_ = staging_.install(range);
    run_->file_backed = was_file_backed;
    replaced_ = run_->segment;
    if (swapped_) disk.rebind(*run_, transfer_.segment, sharing_);
  }
}

bool Rewrite::finish(Disk& disk) {
  copy_ = {};
  staging_ = {};
  disk.note_change();
  if (transfer_.error != 0) disk.report_failure(transfer_.error);
  if (!swapped_) transfer_.segment->drop_cache(run_->range);
  if (in_place_) return swapped_;
  if (!swapped_) {
    transfer_.segment->vacate_unused(run_->range);
    return false;
  }
  if (replaced_ != nullptr) replaced_->drop_cache(run_->range);
  return true;
}

}  // namespace stanch
