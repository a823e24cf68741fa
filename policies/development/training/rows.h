// Rows: pages that hold consecutive objects of one site and are watched as one. A row of one object is a sample.
#pragma once

#include "policies/tracked/slab.h"

namespace stanch {

struct Series;

struct Row : WatchedSlab {
  Series* series = nullptr;
  uint32_t live = 0;
  bool is_untried = false;      ///< A sample that has not been armed yet.
  bool is_passed_over = false;  ///< It could not be armed when it was last due.
  uint64_t youngest = 0;        ///< The count of its series once its last object was allocated.
  uint64_t stride = 1;          ///< How far past the bound it is next armed.
  uint64_t due = 0;
  boost::intrusive::set_member_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>> due_hook;
  Row* next_spare = nullptr;

  [[nodiscard]] bool is_sample() const { return slots == 1; }
};

/// Where rows' pages come from. They are populated and never used twice, so that no first touch is a trip through the
/// userfaultfd, and no stale pointer to an earlier object makes a lost one look reachable.
class Rows {
 public:
  explicit Rows(Tripwires& wires) : wires_(wires) {}

  /// `bytes` is whole pages. Null if there is no memory.
  Row* make(size_t bytes, size_t slot_size);
  /// Its wire is idle.
  void destroy(Row& row);

 private:
  struct Field : Region {
    size_t used = 0;
    size_t rows = 0;
  };

  Field* make_field(size_t bytes);
  void release_if_empty(Field& field);

  Tripwires& wires_;
  Field* current_ = nullptr;
};

}  // namespace stanch
