// What the thread pointer points to on a thread of the runtime's own (thread.h), in place of libc's control block.
#pragma once

#include <array>
#include <cstdint>

namespace stanch {

struct ThreadBlock {
  /// Null on a thread of the host's.
  static ThreadBlock* current() {
    auto* block = static_cast<ThreadBlock*>(__builtin_thread_pointer());
    return block->mark == &kMark ? block : nullptr;
  }

  static constexpr char kMark = 0;

  ThreadBlock* self = this;   ///< Compiled code reads this, and the stack protector's canary further on.
  const void* mark = &kMark;  ///< glibc keeps a pointer to its own data here.
  uint32_t held_locks = 0;
  class Thread* thread = nullptr;
  /// Makes the thread's system calls, if it has descriptors of its own.
  long (*call)(long number, const std::array<long, 6>& arguments) = nullptr;
};

}  // namespace stanch
