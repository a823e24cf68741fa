// Each probe tries one thing that the runtime relies on, the way that the runtime does it.
#pragma once

#include <string>
#include <vector>

namespace stanch::tools {

struct Finding {
  std::string subject;
  bool available = false;
  std::string detail;
  std::vector<std::string> remedies = {};  ///< Any one of them is enough.
};

/// Run this one first: it keeps the others from making a call that would kill the process.
Finding probe_seccomp();
Finding probe_library();
Finding probe_emulator();
Finding probe_kernel();
Finding probe_userfaultfd();
Finding probe_io_uring();
Finding probe_pagemap();
Finding probe_pause();
Finding probe_spill_directory();
Finding probe_shared_spans();
Finding probe_memory_limit();
Finding probe_mappings();
Finding probe_watchpoints();

}  // namespace stanch::tools
