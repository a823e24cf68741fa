#include "policies/aging/rescue.h"

#include "base/log.h"
#include "base/options.h"
#include "policies/heap/sharing.h"
#include "policies/heap/space.h"

namespace stanch {
namespace {

constinit log::Once say_write_failed;

}  // namespace

void Rescue::step() {
  const Time began = now();
  take_errors(began >= next_question_);
  // Under an overlay, asking may commit the journal.
  if (began >= next_question_) next_question_ = began + std::min<Duration>((now() - began) * 200, 1s);
}

void Rescue::write_everything() {
  state_.disk.sync_shared_segments();
  take_errors(false);
}

void Rescue::take_errors(bool asks_kernel) {
  state_.disk.take_write_errors(asks_kernel,
                                [&](const Segment& segment, int error) { copy_unwritten_pages(segment, error); });
}

void Rescue::copy_unwritten_pages(const Segment& segment, int error) {
  const PageRange region = segment.region();
  size_t dropped_pages = 0;
  sharing_is_barred = true;
  for (std::byte* at = region.begin; at < region.end();) {
    Span* span = span_of(at);
    // Only the keeper releases a span that maps a segment.
    const bool is_concerned = span != nullptr && span->run.segment == &segment && span->run.range.contains(at);
    at = is_concerned ? span->run.range.end() : at + kBlockSize;
    if (!is_concerned || span->state == Span::State::kUnused || span->run.is_unmapped) continue;

    Run& run = span->run;
    const bool may_be_dirty =
        span->age.stage != Age::Stage::kSettled || !run.shared || !state_.observer.touched(run).empty();
    if (!may_be_dirty || !run.was_shared) continue;
    const PageSet cached = maybe_resident_pages(run.range);
    const PageSet dropped = span->live_pages() - resident_pages(run.range);
    PageSet at_risk = cached;
    if (sharing::make_private(run.range)) {
      cached.for_each([&](size_t page) {
        if (sys::advise(run.range.slice(page, 1), MADV_POPULATE_WRITE)) at_risk.erase(page);
      });
    }
    if (span->state != Span::State::kActive) at_risk = at_risk | dropped;
    dropped_pages += at_risk.count();
    run.was_shared = false;
  }
  sharing::make_all_private();

  state_.disk.report_failure(error);
  if (dropped_pages == 0) return;
  say_write_failed("a write to ", Quoted{options.spill_dir.view()}, " failed (", Errno{error},
                   ") after the kernel had dropped ", Bytes{dropped_pages * kPageSize},
                   " of the pages that it may concern. They may have lost their latest writes");
}

}  // namespace stanch
