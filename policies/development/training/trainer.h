// Address sampling. Each object is tracked, and some are watched: once one is older than its site's bound, its pages
// are armed, and a touch raises the bound to its age. tracked_mutex guards a Trainer.
#pragma once

#include "base/time_budget.h"
#include "policies/development/training/evidence.h"
#include "policies/development/training/rows.h"
#include "policies/thread_slots.h"
#include "policies/tracked/packed_heap.h"

namespace stanch {

/// One thread's allocations at one site.
struct Series {
  struct Due {
    using type = uint64_t;
    type operator()(const Row& row) const { return row.due; }
  };

  Evidence* site = nullptr;
  Series* next = nullptr;  ///< Of the same site.
  ThreadSlot thread_slot{};
  uint32_t index = 0;
  std::atomic<uint64_t> count{0};
  Row* open = nullptr;   ///< The row that is being filled.
  Row* spare = nullptr;  ///< A sample whose object was freed.
  boost::intrusive::multiset<Row, boost::intrusive::member_hook<Row, decltype(Row::due_hook), &Row::due_hook>,
                             boost::intrusive::key_of_value<Due>, boost::intrusive::constant_time_size<false>>
      waiting;
};

class Trainer {
 public:
  Trainer() : rows_(wires_), budget_(fresh_budget()) {}

  Placed allocate(size_t size, size_t alignment, StackId stack, ThreadSlot thread_slot);
  void free(Tracked object);
  /// For an object that the allocator itself is about to read.
  void note_touch(Tracked object);

  /// Takes account of the wires that have been tripped.
  void collect();

  /// In a snapshot, after collect() and a leak scan: for each object that is live.
  void note_scanned(Tracked object);
  /// Indexed by StackId. Null for a stack that has not allocated.
  [[nodiscard]] std::span<Evidence* const> sites() const { return {sites_.begin(), sites_.size()}; }

  /// Whether a wire could not be armed, so that a bound may be too small.
  [[nodiscard]] bool has_missed() const { return has_missed_; }
  /// While the process must have no thread of ours, nothing is armed. Calls nest.
  void hold_off() {
    ++hold_offs_;
    wires_.stop();
  }
  void go_on() { --hold_offs_; }
  Tripwires& wires() { return wires_; }
  void reset_in_child();

 private:
  static TimeBudget fresh_budget() { return {now(), 25ms, 50}; }

  Series* series_of(StackId stack, ThreadSlot thread_slot);
  [[nodiscard]] Series& series_of(const Record& record) const;
  [[nodiscard]] uint64_t age_of(const Record& record) const;

  Row* take_sample(Series& series, size_t size);
  Row* open_row(Series& series, size_t size, size_t alignment);
  void close_row(Series& series);
  Row* make_row(Series& series, size_t bytes, size_t slot_size);
  void discard(Row& row);

  static uint64_t due_count(const Row& row);
  static void schedule(Row& row);
  void arm_due_rows(Series& series);

  Tripwires wires_;
  Rows rows_;
  TimeBudget budget_;
  Vector<Evidence*> sites_;
  Vector<Series*> series_;
  Row* spare_samples_ = nullptr;  ///< Of one page, for sites that keep nothing.
  uint64_t allocations_ = 0;
  bool has_missed_ = false;
  unsigned hold_offs_ = 0;
};

inline constinit Immortal<Trainer> trainer;

}  // namespace stanch
