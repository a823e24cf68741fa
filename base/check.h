// Invariants. A debug build traps when one is broken; the shipped library does not look.
#pragma once

#ifndef NDEBUG
#define STANCH_CHECK(condition) ((condition) ? void() : __builtin_trap())
#else
#define STANCH_CHECK(condition) void(sizeof(condition))
#endif
