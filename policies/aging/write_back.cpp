#include "policies/aging/write_back.h"

#include "base/counters.h"
#include "uffd/heap_access.h"

namespace stanch {

void WriteBack::start(const Watch& watch) const {
  const Run& run = watch.span.run;
  // Unmapping pages leaves their page table behind. A new mapping of the same blocks takes it away. That hides a touch,
  // so it comes before the pages are written.
  const bool is_untouched_chunk = run.range.size == kChunkSize && state_.observer.touched(run).empty();
  if (Staging fresh = is_untouched_chunk ? run.segment->stage(run.range, Sharing::kShared) : Staging()) {
    if (const gate::Pass pass; may_move(run, pass) && run.shared) fresh.install(run.range);
  }
  run.segment->start_writing(run.range);
}

void WriteBack::finish(Watch& watch) {
  Span& span = watch.span;
  Run& run = span.run;
  if (run.segment->sync(run.range) != 0) return state_.stay(span, Stay::kNoDisk);
  if (!run.spilled) {
    run.note_use((watch.unmapped | resident_pages(run.range)).count());
    count(Counter::kPlainWrittenBytes, watch.unmapped.count() * kPageSize);
  }
  if (!state_.observer.keeps_cache()) state_.observer.drop_unmapped(run, {});
  const PageSet touched = state_.observer.touched(run);
  state_.note_spill(span, (watch.unmapped - touched).count());
  state_.settle(span, touched.count());
}

bool WriteBack::step() {
  const Time began = now();
  size_t bytes = 0;
  WatchList batch;
  while (!queue_.empty() && bytes < state_.batch_bytes) {
    batch.splice(batch.end(), queue_, queue_.begin());
    bytes += batch.back().span.run.range.size;
    start(batch.back());
  }
  while (!batch.empty()) finish(batch.front());
  if (bytes != 0) state_.note_write(bytes, now() - began);
  return !queue_.empty();
}

}  // namespace stanch
