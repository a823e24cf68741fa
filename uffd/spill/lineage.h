// Which of our file mappings a forked process may still hold, however it was forked.
//
// Time is cut into generations. Each has a token: a shared mapping of an empty memfd, which a fork inherits along with
// everything else and keeps until it execs or exits. The kernel refuses to seal a memfd that anyone has mapped, so once
// we have unmapped a token ourselves, sealing it asks whether a child from that generation is left.
#pragma once

#include "base/bounded_vector.h"
#include "base/owned.h"

#include <algorithm>

namespace stanch {

class Lineage {
 public:
  using Generation = uint32_t;

  static constexpr size_t kMostTokens = 128;

  /// The generations in which the processes that are left were forked.
  struct Heirs {
    Generation unknown_up_to = 0;  ///< Generations that had no token, or whose token we stopped tracking.
    BoundedVector<Generation, kMostTokens> generations;

    /// Whether one of them may have what we mapped from generation `first` until `last`.
    [[nodiscard]] bool may_hold(Generation first, Generation last = UINT32_MAX) const {
      return first <= unknown_up_to ||
             std::ranges::any_of(generations, [&](Generation each) { return each >= first && each <= last; });
    }
  };

  Lineage();

  /// The generation to record for bytes that are about to be mapped.
  [[nodiscard]] Generation current() const { return current_; }

  /// Starts a new generation. The answer covers every fork before this call; a later fork copies our mappings as they
  /// are then.
  Heirs find_heirs();

 private:
  struct Token {
    Descriptor file;
    Generation generation = 0;
  };

  void issue_token();

  Generation current_ = 1;
  Generation unknown_up_to_ = 0;
  Descriptor file_;
  Mapping mapping_;
  BoundedVector<Token, kMostTokens> held_;  ///< Tokens that a child still had when we last asked.
};

}  // namespace stanch
