#pragma once

/// Marks a function that replaces or adds to the C library's. Everything else in the library is hidden.
#define STANCH_EXPORT extern "C" __attribute__((visibility("default")))
