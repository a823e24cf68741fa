// How spans pass between the heap and the keeper.
#include "policies/heap/heap.h"

namespace stanch {

using State = Span::State;

void Heap::attach_keeper(void (*found)(Span&, void*), void* argument) {
  const Lock lock(mutex_);
  has_keeper_ = true;

  unattended_bytes_ = 0;
  for_each_span([&](Span& span) UNCHECKED_LOCKING {
    span.age = {};
    new (&span.sweep_hook) ListHook;                       // Its list may be gone, so it cannot be unlinked.
    if (span.run.unmark_shared()) span.run.exempt = true;  // It could not be made private.
    span.run.segment = nullptr;
    span.run.spilled = false;
    span.run.inherited = false;
    if (span.state == State::kUnused) return;  // A host thread is releasing it.
    if (span.pool != nullptr) span.pool->record.at_risk = {};
    if (span.state == State::kClaimed) enqueue(span, now());
    found(span, argument);
  });
}

void Heap::detach_keeper() {
  const Lock lock(mutex_);
  has_keeper_ = false;
  unattended_bytes_ = 0;
  // A keeper that ends has given up the stock. In a forked child its addresses are unmapped, and so stay unused.
  while (stock_.ranges.bytes() != 0) stock_.ranges.take_at(stock_.ranges.highest());

  stock_.segment_of_chunk.clear();
  stock_.low_mark = 0;
  set_supply(Supply::kNever);
}

Span* Heap::claim(Time time) {
  const Lock lock(mutex_);
  if (schedule_.empty() || schedule_.begin()->due > time) return nullptr;
  Span& span = *schedule_.begin();
  dequeue(span);
  span.state = State::kClaimed;
  span.was_claimed = true;
  return &span;
}

void Heap::bring_forward(Time time) {
  const Lock lock(mutex_);
  // The order stays as it is, so the tree does too.
  for (auto span = schedule_.upper_bound(time); span != schedule_.end(); ++span) span->due = time;
}

void Heap::give_back(Span& span, Time due, bool adoptable) {
  const Lock lock(mutex_);
  span.adoptable = adoptable;
  if (span.state == State::kClaimed) enqueue(span, due);
}

Span* Heap::take_emptied() {
  const Lock lock(mutex_);
  emptied_bytes_ = 0;
  if (emptied_.empty()) return nullptr;
  Span& span = emptied_.front();
  emptied_.pop_front();
  span.state = State::kUnused;
  return &span;
}

bool Heap::is_file_backed(const std::byte* address) {
  const Lock lock(mutex_);
  const Span* span = span_of(address);
  return span != nullptr && span->run.file_backed;
}

size_t Heap::growing_bytes() {
  const Lock lock(mutex_);
  const Time time = now();
  size_t bytes = 0;
  for (const PoolList& pools : watched_pools_) {
    for (const Pool& pool : pools) bytes += pool.has_stopped_growing(time) ? 0 : pool.span_bytes.load();
  }
  return bytes;
}

bool Heap::has_spans_waiting() {
  const Lock lock(mutex_);
  return !schedule_.empty() || !emptied_.empty();
}

void Heap::wait_for_work(Duration timeout) {
  wait_while_equal(bell_, 0, timeout);
  bell_ = 0;
}

void Heap::ring() {
  if (bell_.exchange(1) == 0) wake(bell_);
}

}  // namespace stanch
