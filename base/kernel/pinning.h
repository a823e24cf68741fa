#pragma once

namespace stanch {

/// Whether io_uring takes a buffer in a private mapping of a file. Kernels that do, from Linux 6.5 on, also refuse to
/// pin a page of a shared one. It is tried once, on a thread that has descriptors of its own. False if it cannot be
/// tried.
bool pins_private_file_pages();

}  // namespace stanch
