// The table of descriptors of a thread of ours. Neither that thread nor the host may ever close, reuse or hold on to a
// descriptor of the other's.
//
// Linux cannot make an empty table. It copies at least the host's first 64 descriptors, and the thread then closes
// them. Two things could show that to the host, and one could undo the separation:
//  - While a copy exists, the host's close() leaves the file open. So its closes wait for the copies to go.
//  - Closing a copy flushes a FUSE file, and some file systems end an upload at the first flush. So the copy of a FUSE
//    file that is open for writing is kept until the host has closed its own.
//  - CRIU restores every thread with the host's table. So each call first checks that the table is still this one.
#pragma once

#include <linux/rseq.h>

#include "base/bounded_vector.h"
#include "base/sys.h"

namespace stanch {

class DescriptorTable {
 public:
  /// For the host thread that starts ours. It lasts until the new thread has called separate().
  class Copying {
   public:
    Copying();
    Copying(const Copying&) = delete;
    Copying& operator=(const Copying&) = delete;
    ~Copying();
  };
  /// For a host thread that has just closed a descriptor. Returns once no copy of ours keeps the file open, except for
  /// the copies that are kept. Safe in a signal handler.
  static void await_copies();
  /// Whether some thread may be keeping a copy of a descriptor from `first` to `last`.
  static bool may_keep_copy(unsigned first, unsigned last);

  /// Whether the new thread should start out sharing the host's table, from which it then copies as little as it can.
  static bool starts_shared();

  // The rest is for the thread itself.

  /// Leaves the host's descriptors behind. Returns 0 or an errno.
  int separate(bool is_shared);
  /// Makes a system call. If it involves a descriptor and the table is lost, it fails with EBADF.
  long call(long number, const sys::Arguments& arguments);
  /// Whether the thread has been given the host's table. All that it had open is gone, and it should end.
  [[nodiscard]] bool is_lost() const { return is_lost_; }

  [[nodiscard]] bool keeps_copies() const { return !kept_.empty(); }
  /// Closes the kept copies of files that the host has closed.
  void release_closed();
  /// For a thread that is ending. A small process holds the kept copies until the host has closed those files.
  void hand_over();

 private:
  void close_or_keep(int fd);
  int set_mark();

  struct rseq sequence_ {};
  bool has_sequence_ = false;
  std::atomic<bool> is_lost_{false};
  /// A descriptor with a setting that none of the host's has. If it is missing, the table is no longer ours.
  int mark_ = -1;
  int host_ = 0;
  BoundedVector<int, 64> kept_;
};

}  // namespace stanch
