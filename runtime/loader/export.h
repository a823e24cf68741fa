#pragma once

#include "cpu/basics.h"

/// Marks a function that replaces or adds to the C library's. Everything else in the library is hidden.
#define STANCH_EXPORT extern "C" __attribute__((visibility("default")))

/// Exports `function` as one version of a symbol, such as "name@OLD" or "name@@CURRENT". A wrapper with no version
/// answers to all of them, so this is for the functions whose versions differ.
#define STANCH_VERSION(function, symbol) asm(".symver " #function ", " symbol)
