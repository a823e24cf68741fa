// What the host's code can ask of the kernel behind libc's back, where no wrapper of ours could prepare for it. It is
// found by reading each loaded module's code once. For the keeper alone.
#pragma once

#include <cstdint>

namespace stanch {

struct UnseenCalls {
  bool forks = false;
  bool advises = false;
  bool shares_futex = false;  ///< It waits on a futex that is not private.
  bool sets_up_ring = false;  ///< For io_uring or asynchronous I/O.
  bool registers_buffers = false;
  /// A module other than liburing sets up an io_uring. If none does, the host may be using liburing through dlsym.
  bool has_known_ring = false;

  /// Reads the modules that have not been read before, and adds what they can do. False if some could not be read.
  bool read_new_modules();
};

}  // namespace stanch
