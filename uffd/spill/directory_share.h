// This process's share of a limit on all that spill to one directory. For the keeper alone.
//
// Each process holds a read lock on the directory, at a random offset, as long as what it has claimed. Locks need no
// file that every user could write, are seen from other containers, and go with their process however it ends.
#pragma once

#include <optional>

#include "base/owned.h"

namespace stanch {

class DirectoryShare {
 public:
  /// Whether this process may use `bytes` in all. If so, they are claimed.
  bool claim(const char* directory, uint64_t bytes, uint64_t limit);
  /// Gives up what is claimed beyond `bytes`.
  void shrink_to(uint64_t bytes);

  /// What the other processes have claimed.
  [[nodiscard]] uint64_t claimed_by_others() const { return claimed_in(0, INT64_MAX); }
  /// Why they cannot be counted, or 0.
  [[nodiscard]] int error() const { return error_; }

 private:
  void set_claim(uint64_t bytes);
  [[nodiscard]] uint64_t claimed_in(int64_t begin, int64_t end) const;

  Descriptor directory_;
  int64_t offset_ = 0;
  uint64_t claimed_ = 0;
  int error_ = 0;
};

}  // namespace stanch
