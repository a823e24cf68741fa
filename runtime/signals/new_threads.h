// A new thread inherits its creator's signal mask, and so must inherit the belief that SIGSEGV is blocked.
#pragma once

#include <pthread.h>

namespace stanch::signals {

using ThreadBody = void* (*)(void*);

/// What a thread that this one creates should run in place of `body`. It takes the same argument, and jumps to `body`.
ThreadBody passing_on_mask(ThreadBody body, const pthread_attr_t* attributes);

}  // namespace stanch::signals
