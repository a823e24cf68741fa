// This process's share of a limit on all that spill to one directory. For the keeper alone.
#pragma once

#include "base/kernel/board.h"

namespace stanch {

class DirectoryShare {
 public:
  /// Whether this process may use `bytes` in all. If so, they are claimed.
  bool claim(const char* directory, uint64_t bytes, uint64_t limit);
  /// Gives up what is claimed beyond `bytes`.
  void shrink_to(uint64_t bytes);

  /// What the other processes have claimed.
  [[nodiscard]] uint64_t claimed_by_others() const { return board_.read(Board::Topic::kClaimedPages).sum * kPageSize; }
  /// Why they cannot be counted, or 0.
  [[nodiscard]] int error() const { return error_; }

 private:
  void set_claim(uint64_t bytes);

  Board board_;
  uint64_t claimed_ = 0;
  int error_ = 0;
};

}  // namespace stanch
