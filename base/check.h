// Invariants. A debug build names the one that is broken and traps; the shipped library does not look.
#pragma once

namespace stanch {

#ifdef NDEBUG
inline constexpr bool kChecksInvariants = false;
#else
inline constexpr bool kChecksInvariants = true;
#endif

/// Safe on any thread, under any lock, and in a signal handler.
[[noreturn]] void fail_check(const char* file, int line, const char* condition);

}  // namespace stanch

#define STANCH_CHECK(...) \
  (!stanch::kChecksInvariants || (__VA_ARGS__) ? void() : stanch::fail_check(__FILE__, __LINE__, #__VA_ARGS__))
