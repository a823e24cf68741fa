#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace stanch {

/// Whether `code` loads the number of a call that changes pages, such as madvise, shortly before a syscall instruction.
bool holds_bare_memory_call(std::span<const std::byte> code);

/// Whether the module of `return_address` does, as Go's runtime does, or cannot be told. We would not see such a call,
/// and on a spilled page it would not do what it does to anonymous memory.
bool makes_bare_memory_calls(uintptr_t return_address);

}  // namespace stanch
