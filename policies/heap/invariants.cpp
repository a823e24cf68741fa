// What must hold of every span whenever the heap's lock is free.
#include "policies/heap/heap.h"

namespace stanch {
namespace {

using State = Span::State;
using Stage = Age::Stage;

void check_place(const Span& span) {
  const PageRange range = span.run.range;
  STANCH_CHECK(range.size != 0 && range.size % kBlockSize == 0 && address_of(range.begin) % kBlockSize == 0);
  STANCH_CHECK(span_of(range.end() - 1) == &span);
  STANCH_CHECK(span.state == State::kLent || address_of(range.begin) % kChunkSize + range.size <= kChunkSize);
}

void check_state(const Span& span) {
  STANCH_CHECK((span.state == State::kActive) == (span.cursor != nullptr));
  STANCH_CHECK(span.state == State::kActive || span.owner == OwnerId::kNobody);
  STANCH_CHECK(span.state != State::kRetired || span.pool->watched);
  STANCH_CHECK(span.state != State::kSpare || (span.is_large() && span.pool == nullptr));
  STANCH_CHECK(span.state != State::kEmptied || span.list_hook.is_linked());
  STANCH_CHECK(span.state == State::kLent || size_t{span.slots} * span.slot_size <= span.run.range.size);
  STANCH_CHECK(span.freed_count <= static_cast<int32_t>(span.slots));
}

void check_age(const Span& span) {
  const Age& age = span.age;
  STANCH_CHECK(age.stage == Stage::kWaiting || span.state == State::kClaimed || span.state == State::kEmptied);
  STANCH_CHECK(span.state != State::kClaimed || age.stage != Stage::kWaiting);
  STANCH_CHECK((age.watch != nullptr) == (age.stage != Stage::kWaiting && age.stage != Stage::kSettled));
  STANCH_CHECK(age.stage != Stage::kSettled || (span.run.file_backed && span.sweep_hook.is_linked()));
  STANCH_CHECK(!span.sweep_hook.is_linked() || span.run.file_backed);
}

}  // namespace

void Heap::check_invariants() {
  const Lock lock(mutex_);
  size_t retired = 0;
  for_each_span([&](const Span& span) {
    if (span.state == State::kUnused) return;  // A host thread is releasing it.
    check_place(span);
    check_state(span);
    check_age(span);
    span.run.check_invariants();
    retired += span.state == State::kRetired ? 1 : 0;
  });
  STANCH_CHECK(retired == schedule_.size());
}

}  // namespace stanch
