#pragma once

/// libc's syscall(), with the same care as the wrappers of its named functions. It sets errno.
extern "C" long stanch_syscall(long number, long a, long b, long c, long d, long e, long f);
/// Turns what the kernel returns into what libc does.
extern "C" long stanch_syscall_result(long value);

/// mseal, from Linux 6.10.
inline constexpr long kSealCall = 462;
