#include "policies/proof/reachability.h"

#include "base/pressure.h"
#include "policies/heap/census.h"
#include "policies/heap/cursor.h"
#include "policies/proof/pointers.h"

namespace stanch::proof {

/// The tenant that each span gets. A piece of a large object, or of the host's mappings, counts as one slot.
struct Reachability::Marks {
  uint64_t* marked = nullptr;
  uint64_t* pending = nullptr;  ///< Marked, and not yet read.
  Span* first = nullptr;        ///< Of a large object.
  Outline* outline = nullptr;   ///< Being drawn, or else the last scan's.
  bool trusts_outline = false;
  bool is_queued = false;
  bool is_done = false;  ///< All that it points to is marked.
  uint32_t pages_read = 0;
};

namespace {

size_t words_of(const Span& span) { return std::max<size_t>(span.words(), 1); }
bool is_settled(const Span& span) { return span.age.stage == Age::Stage::kSettled; }

uint64_t live_slots_in(const Span& span, size_t word) {
  if (span.is_large()) return 1;
  const size_t count = std::min<size_t>(span.slots - word * 64, 64);
  return ~uint64_t{0} >> (64 - count) & ~span.freed.peek(word);
}

template <class Visit>
void for_each_slot(size_t word, uint64_t bits, Visit visit) {
  for (; bits != 0; bits &= bits - 1) visit(word * 64 + static_cast<size_t>(std::countr_zero(bits)));
}

void add_pages_of(const Span& span, size_t slot, PageSet& pages) {
  const size_t first = slot * span.slot_size / kPageSize;
  pages.insert(first, ((slot + 1) * span.slot_size - 1) / kPageSize - first + 1);
}

}  // namespace

Reachability::Marks& Reachability::marks_of(const Span& span) { return *static_cast<Marks*>(span.tenant); }

bool Reachability::covers(const Span* span) {
  if (span == nullptr) return !heap_range.has_foreign_mappings && !heap_range.has_had_holes;
  return span->use == Span::Use::kHeap && !span->run.exempt;
}

Reachability::Reachability(std::span<const Outline> outlines) : has_swapped_(has_swapped()) {
  size_t bytes = kPageSize;
  for (uintptr_t at = heap_range.base; at < heap_range.base + heap_range.extent;) {
    Span* span = span_of(pointer_at(at));
    at += span != nullptr ? span->run.range.size : kBlockSize;
    if (span == nullptr || span->use != Span::Use::kHeap || !holds_objects(*span)) continue;
    spans_.push_back(span);
    bytes += sizeof(Marks) + 2 * words_of(*span) * sizeof(uint64_t) + (is_settled(*span) ? sizeof(Outline) : 0);
    if (span->state == Span::State::kActive) span->pool->losses.slots_handed_out -= span->cursor->slots_in_hand(*span);
  }
  marks_ = Mapping(spans_.failed() ? nullptr : arena::map(round_up(bytes, kPageSize)), round_up(bytes, kPageSize));
  if (!marks_) return;

  std::byte* memory = marks_.page(0);
  Span* first = nullptr;
  for (Span* span : spans_) {
    attach(*span, memory);
    if (span->object_size != 0) first = span;
    if (first != nullptr && span->run.range.begin < first->run.range.begin + first->capacity)
      marks_of(*span).first = first;
  }
  for (const Outline& outline : outlines) {
    const Span* span = span_of(outline.span.address);
    if (span == nullptr || span->use != Span::Use::kHeap || span->tenant == nullptr) continue;
    Marks& marks = marks_of(*span);
    if (marks.outline == nullptr || marks.outline->span != outline.span ||
        marks.outline->settled_at != outline.settled_at)
      continue;
    *marks.outline = outline;
    marks.trusts_outline = true;
  }
  for (Span* span : spans_) {
    if (span->mapped != nullptr || span->run.exempt || span->run.is_known_to_kernel) mark_all(*span);
  }
}

void Reachability::attach(Span& span, std::byte*& memory) {
  const auto take = [&](size_t size) { return std::exchange(memory, memory + size); };
  Marks& marks = *new (take(sizeof(Marks))) Marks;
  span.tenant = &marks;
  marks.marked = reinterpret_cast<uint64_t*>(take(words_of(span) * sizeof(uint64_t)));
  marks.pending = reinterpret_cast<uint64_t*>(take(words_of(span) * sizeof(uint64_t)));
  marks.is_done = span.run.exempt;  // It is read as a root, since the host may have protected or unmapped parts of it.
  if (is_settled(span) && is_as_spilled(span))
    marks.outline = new (take(sizeof(Outline))) Outline{{span.run.range.begin, span.serial}, span.age.settled_at, {}};
}

bool Reachability::is_as_spilled(const Span& span) const {
  const std::optional<Residency> pages = observer_.read_pagemap(span.run.range);
  return pages && pages->written().empty();
}

void Reachability::add_root(const std::byte* bytes, size_t size) {
  for_each_pointer(bytes, size, all_heap_addresses(), [&](uintptr_t address) { note_pointer(address); });
}

void Reachability::note_pointer(uintptr_t address) {
  mark_at(address);
  const Span* span = span_of(pointer_at(address));
  if (span != nullptr && span->padding != 0) {
    // In the padding, it may as well be just before the next object.
    if (span->slot_of(pointer_at(address + span->padding)) != span->slot_of(pointer_at(address)))
      mark_at(address + span->padding);
  }
  constexpr size_t kFurthestBefore = 16;
  if (const Span* next = span_of(pointer_at(address + kFurthestBefore));
      next != nullptr && (next != span || next->padding == 0))
    mark_at(address + kFurthestBefore);
  const uintptr_t before = round_down(address, sizeof(void*)) - 1;
  if (const Span* other = span_of(pointer_at(before)); other != nullptr && other->padding == 0) mark_at(before);
}

void Reachability::mark_at(uintptr_t address) {
  Span* span = span_of(pointer_at(address));
  if (span == nullptr || span->use != Span::Use::kHeap || span->tenant == nullptr) return;
  const size_t slot = span->slot_of(pointer_at(address));
  if (!span->is_large() && (slot >= span->slots || span->is_marked_free(slot))) return;
  if (current_ != nullptr && span != current_) {
    Outline*& outline = marks_of(*current_).outline;
    if (outline != nullptr && !outline->add(address)) outline = nullptr;
  }
  span->is_large() ? mark_all(*span) : mark(*span, slot);
}

void Reachability::mark_stretch(Outline::Stretch stretch) {
  for (uintptr_t at = stretch.first; at <= stretch.last;) {
    mark_at(at);
    const Span* span = span_of(pointer_at(at));
    at = span == nullptr || span->is_large() || span->use != Span::Use::kHeap
             ? round_down(at, kBlockSize) + kBlockSize
             : address_of(std::min(span->slot(span->slot_of(pointer_at(at)) + 1), span->run.range.end()));
  }
}

void Reachability::mark(Span& span, size_t slot) {
  Marks& marks = marks_of(span);
  const uint64_t bit = uint64_t{1} << slot % 64;
  if ((marks.marked[slot / 64] & bit) != 0) return;
  marks.marked[slot / 64] |= bit;
  if (&span == current_) {
    slots_.push_back(static_cast<uint32_t>(slot));
    if (span.run.spilled) note_reading(span, slot);
  } else {
    marks.pending[slot / 64] |= bit;
    enqueue(span);
  }
}

void Reachability::mark_all(Span& span) {
  if (span.is_large() && marks_of(span).marked[0] != 0) return;
  const Span* first = marks_of(span).first;
  const PageRange whole = first != nullptr ? PageRange{first->run.range.begin, first->capacity} : span.run.range;
  for (std::byte* at = whole.begin; at < whole.end();) {
    Span& piece = *span_of(at);
    at = piece.run.range.end();
    Marks& marks = marks_of(piece);
    for (size_t word = 0; word < words_of(piece); ++word) {
      marks.pending[word] |= live_slots_in(piece, word) & ~marks.marked[word];
      marks.marked[word] |= marks.pending[word];
    }
    enqueue(piece);
  }
}

void Reachability::enqueue(Span& span) {
  Marks& marks = marks_of(span);
  if (marks.is_done || std::exchange(marks.is_queued, true)) return;
  (span.run.spilled && !marks.trusts_outline ? on_disk_ : in_memory_).push_back(&span);
}

void Reachability::visit(Span& span) {
  Marks& marks = marks_of(span);
  if (marks.trusts_outline) {
    marks.is_done = true;
    mark_all(span);
    for (const Outline::Stretch stretch : marks.outline->targets) mark_stretch(stretch);
    return;
  }
  if (span.run.spilled) prepare_to_read(span);
  current_ = &span;
  read_pending(span);
  current_ = nullptr;
  marks.is_queued = false;
  if (!span.run.spilled) return;
  marks.pages_read += pages_read_.count();
  read_bytes_ += pages_read_.count() * kPageSize;
}

void Reachability::note_reading(const Span& span, size_t slot) {
  constexpr size_t kPagesBeforeReadahead = 8;
  if (pages_read_.contains(slot * span.slot_size / kPageSize)) return;
  add_pages_of(span, slot, pages_read_);
  if (++pages_missed_ == kPagesBeforeReadahead) sys::advise(span.run.range, MADV_WILLNEED);
}

void Reachability::read_pending(Span& span) {
  const Marks& marks = marks_of(span);
  if (span.is_large()) {
    // A pointer may lie across the cut between two pieces.
    const bool goes_on = marks.first != nullptr &&
                         span.run.range.end() < marks.first->run.range.begin + marks.first->capacity &&
                         !span_of(span.run.range.end())->run.exempt;
    // Reading a page that has never been used would give it an entry in the page table.
    const PageSet used = span.run.file_backed || has_swapped_ ? PageSet::first(span.run.range.pages())
                                                              : maybe_resident_pages(span.run.range);
    (span.live_pages() & used).for_each_range(span.run.range, [&](PageRange range) {
      add_root(range.begin, range.size + (goes_on && range.end() == span.run.range.end() ? kPointerBytes - 1 : 0));
    });
    return;
  }
  for (size_t word = 0; word < span.words(); ++word) {
    for_each_slot(word, std::exchange(marks.pending[word], 0), [&](size_t slot) {
      for (add_root(span.slot(slot), span.slot_size - span.padding); !slots_.empty();)
        add_root(span.slot(slots_.pop_back()), span.slot_size - span.padding);
    });
  }
}

void Reachability::prepare_to_read(Span& span) {
  const Marks& marks = marks_of(span);
  // A span that the scan keeps coming back to is taken for reachable, and read one last time.
  constexpr size_t kMostReadings = 2;
  if (marks.pages_read >= kMostReadings * span.run.range.pages()) mark_all(span);

  PageSet pages = span.is_large() ? span.live_pages() : PageSet();
  for (size_t word = 0; word < span.words(); ++word)
    for_each_slot(word, marks.pending[word], [&](size_t slot) { add_pages_of(span, slot, pages); });
  pages.for_each_range(span.run.range, [](PageRange range) { sys::advise(range, MADV_WILLNEED); });

  const uint64_t most_in_memory = std::clamp<uint64_t>(pressure::last_reading().headroom / 8, kChunkSize, 64 * kMiB);
  if (read_back_pages_ * kPageSize >= most_in_memory) let_go_of_pages();
  pages_read_ = pages;
  pages_missed_ = 0;
  read_back_pages_ += span.run.range.pages();
  read_back_.push_back(&span);
}

/// The kernel leaves alone the pages that the host has mapped too.
void Reachability::let_go_of_pages() {
  for (const Span* span : read_back_) sys::advise(span->run.range, MADV_PAGEOUT);
  read_back_.clear();
  read_back_pages_ = 0;
}

bool Reachability::finish(Findings& findings) {
  // Spilled spans wait in line, so that one reading serves as many of their objects as it can.
  for (size_t next = 0; !in_memory_.empty() || next < on_disk_.size();)
    visit(in_memory_.empty() ? *on_disk_[next++] : *in_memory_.pop_back());
  let_go_of_pages();
  // A page that went to swap meanwhile may have been taken for unused.
  if (has_swapped() != has_swapped_) return false;
  if (in_memory_.failed() || on_disk_.failed() || slots_.failed()) return false;

  findings.header().read_bytes = read_bytes_;
  for (const Span* span : spans_) {
    const Marks& marks = marks_of(*span);
    bool is_whole = marks.outline != nullptr && !span->run.exempt;
    for (size_t word = 0; is_whole && word < words_of(*span); ++word)
      is_whole = (live_slots_in(*span, word) & ~marks.marked[word]) == 0;
    if (is_whole) findings.add(*marks.outline);
  }
  for (Span* span : spans_) report(*span, findings);
  return true;
}

void Reachability::report(Span& span, Findings& findings) {
  const Losses& losses = span.pool->losses;
  const Marks& marks = marks_of(span);
  const bool is_candidate = losses.is_cyclic ? span.retired_at + losses.spared_age <= losses.slots_handed_out
                                             : options.reclaim && span.pool->watched && !losses.hides_pointers;
  if (!is_candidate || span.state == Span::State::kActive || (span.is_large() && marks.first != &span)) return;

  Finding finding{.span = {span.run.range.begin, span.serial},
                  .pool = span.pool,
                  .range = {span.run.range.begin, span.is_large() ? span.capacity : span.run.range.size},
                  .is_large = span.is_large(),
                  .words = static_cast<uint32_t>(losses.is_cyclic ? span.words() : 0),
                  .object_size = span.is_large() ? span.object_size : span.slot_size - span.padding,
                  .lost_pages = {}};
  uint64_t* const lost = marks.pending;
  PageSet kept_pages;
  for (size_t word = 0; word < words_of(span); ++word) {
    const uint64_t kept = live_slots_in(span, word) & marks.marked[word];
    lost[word] = live_slots_in(span, word) & ~kept;
    finding.lost_objects += static_cast<uint64_t>(std::popcount(lost[word]));
    finding.kept_objects += static_cast<uint64_t>(std::popcount(kept));
    if (!span.is_large()) for_each_slot(word, kept, [&](size_t slot) { add_pages_of(span, slot, kept_pages); });
  }
  if (!losses.is_cyclic && finding.lost_objects != 0) finding.lost_pages = span.live_pages() - kept_pages;
  if (losses.is_cyclic || !finding.lost_pages.empty()) findings.add(finding, {lost, finding.words});
}

}  // namespace stanch::proof
