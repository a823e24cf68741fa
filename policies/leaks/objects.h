// The objects of a snapshot, whichever policy holds them. For the snapshot's process alone: it scribbles on spans.
#pragma once

#include "base/vector.h"
#include "policies/tracked/pieces.h"
#include "policies/tracked/slab.h"

namespace stanch::leaks {

struct Object {
  std::byte* begin = nullptr;
  size_t size = 0;
  const std::byte* contents = nullptr;  ///< Its bytes are elsewhere while it is armed.
  Reach* reach = nullptr;
  uint32_t site = 0;  ///< A StackId if it is tracked; otherwise the id of a site of the age-segregated heap.
  Tracked tracked;
  Record* record = nullptr;  ///< If it is tracked or declared. The scan notes in it where it was reached from.

  explicit operator bool() const { return reach != nullptr; }
};

class Objects {
 public:
  /// Marks every object as lost, to begin with. It is false if there is no memory for that.
  /// Unless it `includes_slabs`, the few objects that have guard pages are taken for roots.
  explicit Objects(bool includes_slabs);
  explicit operator bool() const { return static_cast<bool>(marks_); }

  /// The live object that `address` points at or into.
  static Object find(uintptr_t address);

  /// Whether the span's objects are told apart. Any other memory is taken for roots.
  static bool covers(const Span* span) {
    return span != nullptr && span->tenant != nullptr && (span->use != Span::Use::kSlabs || includes_slabs_);
  }

  /// Calls `visit(object)` for each.
  template <class Visit>
  void for_each(Visit visit) const {
    for (const Span* span : spans_) {
      if (span->use == Span::Use::kSlabs) {
        for_each_slab(*span, [&](Slab& slab) {
          for (Record& record : slab.used()) {
            if (record.state == Record::State::kLive && !is_pool({&slab, &record}))
              visit(describe(Tracked{&slab, &record}));
          }
        });
        continue;
      }
      for (size_t slot = 0; slot < std::max(span->slots, 1U); ++slot) {
        const Object object = find(address_of(span->slot(slot)));
        if (object.begin == span->slot(slot)) visit(object);
      }
      let_go(*span);
    }
    if (!Pieces::any) return;
    for (Piece& piece : *pieces) visit(describe(piece));
  }

  /// Call before reading an object, which may be on disk.
  static void prefetch(const Object& object);

 private:
  /// A block in which objects are declared stands for the pool, and is not counted itself.
  static bool is_pool(Tracked block) {
    return Pieces::any && pieces->first_in(address_of(block.begin()), address_of(block.end())) != nullptr;
  }
  static Object describe(Tracked tracked);
  static Object describe(Piece& piece);
  /// Drops from the page cache what the scan has read back.
  static void let_go(const Span& span);

  static inline constinit bool includes_slabs_ = false;
  Vector<Span*> spans_;
  Mapping marks_;
};

}  // namespace stanch::leaks
