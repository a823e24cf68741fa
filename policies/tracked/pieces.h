// The objects that a program has declared in pools of its own. tracked_mutex guards them.
#pragma once

#include <boost/intrusive/set.hpp>

#include "base/immortal.h"
#include "policies/tracked/slab.h"

namespace stanch {

struct Piece : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
  uintptr_t begin = 0;
  Record record;

  [[nodiscard]] uintptr_t end() const { return begin + std::max<size_t>(record.size, 1); }
};

class Pieces {
 public:
  /// The new piece must overlap no other. Null if there is no memory.
  Piece* add(uintptr_t begin, size_t size, StackId stack) {
    Piece* piece = arena::create<Piece>();
    if (piece == nullptr) return nullptr;
    piece->begin = begin;
    piece->record = Record{.size = size, .state = Record::State::kLive, .stack = stack};
    pieces_.insert(*piece);
    any = true;
    return piece;
  }
  void remove(Piece& piece) { pieces_.erase_and_dispose(pieces_.iterator_to(piece), arena::Destroy{}); }

  /// The lowest that overlaps the range, or null.
  Piece* first_in(uintptr_t begin, uintptr_t end) {
    auto after = pieces_.upper_bound(begin);
    if (after != pieces_.begin() && std::prev(after)->end() > begin) --after;
    return after != pieces_.end() && after->begin < end ? &*after : nullptr;
  }

  auto begin() { return pieces_.begin(); }
  auto end() { return pieces_.end(); }

  /// Whether one has ever been declared.
  static inline constinit bool any = false;

 private:
  struct Start {
    using type = uintptr_t;
    type operator()(const Piece& piece) const { return piece.begin; }
  };
  boost::intrusive::set<Piece, boost::intrusive::key_of_value<Start>> pieces_;
};

inline constinit Immortal<Pieces> pieces;

}  // namespace stanch
