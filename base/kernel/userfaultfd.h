// Opening a userfaultfd that also traps the kernel's own accesses. The user-mode-only kind is no use: system calls on a
// parked page would fail.
#pragma once

#include <linux/ioctl.h>
#include <linux/userfaultfd.h>

#include "base/owned.h"

#ifndef UFFDIO_MOVE  // Linux 6.8.
struct uffdio_move {
  __u64 dst;
  __u64 src;
  __u64 len;
  __u64 mode;
  __s64 move;
};
#define UFFDIO_MOVE _IOWR(UFFDIO, 0x05, struct uffdio_move)
#define UFFDIO_MOVE_MODE_DONTWAKE (1ULL << 0)
#define UFFDIO_MOVE_MODE_ALLOW_SRC_HOLES (1ULL << 1)
#define UFFD_FEATURE_MOVE (1ULL << 16)
#endif

namespace stanch {

struct Userfaultfd {
  Descriptor descriptor;
  bool through_device = false;  ///< Granted by /dev/userfaultfd, not by the system call.
  bool can_move = false;        ///< UFFDIO_MOVE, which also tells when a page is pinned.
  bool reports_forks = false;   ///< Needs CAP_SYS_PTRACE.

  /// A non-blocking descriptor with as many of the features as this kernel and user allow.
  static Userfaultfd open();
  /// One that reports the exact address of each fault, and nothing else.
  static Descriptor open_exact();
};

}  // namespace stanch
