// Purify's leak scan: a conservative mark that sorts objects as Valgrind's users know them. For a snapshot's process.
//
// An object is reachable through a chain of pointers to starts of objects, and possibly lost if the only chains point
// into the middle of one. Of the rest, those that another lost object points to are indirectly lost.
#pragma once

#include "policies/leaks/objects.h"
#include "policies/leaks/roots.h"

namespace stanch::leaks {

class Marker {
 public:
  struct Hooks {
    /// Whether any pointer into the object counts as one to its start.
    bool (*is_held_inside)(const Object&) = nullptr;
    bool notes_holders = false;  ///< Each record's note gets the address of the pointer that reached it.
  };

  explicit Marker(const Hooks& hooks) : hooks_(hooks) {}

  /// Sets the reach of every object. Unless `roots_are_complete`, none is called more than possibly lost.
  /// False if memory ran out.
  bool run(const Objects& objects, std::span<const Extent> roots, bool roots_are_complete);

 private:
  void follow(const Object& object, Reach best);
  /// `words` are the bytes of `address`.
  void follow_around_pieces(uintptr_t address, const std::byte* words, size_t size, Reach best);
  void follow(uintptr_t address, const std::byte* words, size_t size, Reach best);
  void drain();
  [[nodiscard]] bool counts_as_start(const Object& object, uintptr_t pointer) const;

  Hooks hooks_;
  Vector<uintptr_t> pending_;  ///< First in, first out, so that each object is first reached by a shortest chain.
  const std::byte* leader_ = nullptr;  ///< The lost object whose followers are being marked.
};

}  // namespace stanch::leaks
