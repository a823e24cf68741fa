// What is known about one object that stanch why follows.
#pragma once

#include "base/trace_format.h"
#include "policies/development/tracing/call_stack.h"
#include "policies/tracked/slab.h"

namespace stanch {

struct Sample {
  /// A return that came after its last event. Only debug information can tell whether the pointer was the result, and
  /// only the source which statement returned, so stanch-inspect decides.
  struct Exit {
    trace::Result result{};
    Trail trail;  ///< It ends at the return.
    Place caller;
  };

  uintptr_t begin = 0;  ///< 0 once it is freed.
  size_t size = 0;
  StackId site{};
  uint32_t holders = 0;  ///< Words of memory that are known to point to it.
  uint64_t owner = 0;    ///< Calls with a later serial have only borrowed it.
  trace::Loss loss = trace::Loss::kDropped;
  Place place{};
  BoundedVector<Exit, 3> exits{};
  StackId container{};  ///< The site of the object whose free took the pointer along.
  /// Its thread has run unseen since its pointers were last all known.
  uint64_t known_since = 0;
  bool awaits_search = false;
  bool is_doubtful = false;   ///< Its last pointer may have gone unseen.
  bool is_counted = false;    ///< A word of it has gone down by one, as a count of references does.
  uintptr_t last_holder = 0;  ///< For the final scan.

  // A store is known by a hash of its place, or 0.
  uint64_t loaded_from = 0;  ///< The store that had put it where it was last read from.
  uint64_t lost_with = 0;    ///< The store that had made the pointer whose loss is its last event.
  /// The loss of another pointer in the heap, just before that one. It counts instead if the last was only borrowed.
  struct {
    uint64_t lost_with = 0;
    trace::Loss loss{};
    Place place{};
  } earlier{};

  // Its uses, timed by the count of allocations. A destructor's come last, and so must not hide the one before.
  StackId last_use{};
  uint64_t used_at = 0;
  StackId earlier_use{};
  // Once it is freed: when the run of frees at its site began, and whether it was still traced.
  uint64_t freed_in_run = 0;
  bool was_traced = false;

  void note(trace::Loss event, const Place& where) {
    loss = event;
    place = where;
    exits.clear();
    lost_with = earlier.lost_with = 0;
  }
};

}  // namespace stanch
