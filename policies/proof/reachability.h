// The marking that decides which memory is reused or reclaimed. Unlike the one for reports (policies/leaks/marker.h) it
// counts anything that might be a pointer, and reads no object that it finds unreachable. For a snapshot's process: it
// scribbles on spans.
#pragma once

#include "base/vector.h"
#include "policies/proof/findings.h"
#include "uffd/residency.h"

namespace stanch::proof {

class Reachability {
 public:
  /// `outlines` are the last scan's. It is false if there is no memory.
  explicit Reachability(std::span<const Outline> outlines);
  explicit operator bool() const { return static_cast<bool>(marks_); }

  /// Whether the span, which may be null, needs no reading as a root.
  static bool covers(const Span* span);

  /// Marks what these bytes point to.
  void add_root(const std::byte* bytes, size_t size);

  /// Marks all that the roots lead to, and reports the rest. False if memory ran out.
  bool finish(Findings& findings);

 private:
  struct Marks;
  static Marks& marks_of(const Span& span);

  void attach(Span& span, std::byte*& memory);
  void note_pointer(uintptr_t address);
  void mark_at(uintptr_t address);
  void mark_stretch(Outline::Stretch stretch);
  void mark(Span& span, size_t slot);
  void mark_all(Span& span);
  void enqueue(Span& span);
  void visit(Span& span);
  void read_pending(Span& span);
  void prepare_to_read(Span& span);
  void note_reading(const Span& span, size_t slot);
  void let_go_of_pages();
  [[nodiscard]] bool is_as_spilled(const Span& span) const;
  void report(Span& span, Findings& findings);

  const PageObserver observer_;
  const bool has_swapped_;
  Vector<Span*> spans_;
  Mapping marks_;
  Vector<Span*> in_memory_;  ///< Spans with marked objects that are yet to be read. These go first.
  Vector<Span*> on_disk_;
  Vector<Span*> read_back_;
  size_t read_back_pages_ = 0;
  uint64_t read_bytes_ = 0;
  Span* current_ = nullptr;
  PageSet pages_read_;  ///< Of the current span, if it is spilled.
  size_t pages_missed_ = 0;
  Vector<uint32_t> slots_;  ///< Of the current span, yet to be read.
};

}  // namespace stanch::proof
