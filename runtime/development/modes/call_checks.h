// Check mode's look at the buffers that the string and memory functions and system calls are given.
//
// Exporting wrappers would slow those functions in production too, so the loader's tables are changed instead.
#pragma once

namespace stanch::check {

/// For the library's constructor.
void intercept_calls();

}  // namespace stanch::check
