// Zydis is loaded at start-up, not linked, so that the library needs only glibc. Without it nothing is emulated.
#pragma once

#include <Zydis/Zydis.h>

namespace stanch::x86 {

// clang-format off
#define STANCH_ZYDIS_FUNCTIONS(X) \
  X(DecoderInit) X(DecoderDecodeFull) X(MnemonicGetString) X(RegisterGetClass) X(RegisterGetId) X(RegisterGetLargestEnclosing)
// clang-format on

struct Zydis {
#define X(name) decltype(&Zydis##name) name = nullptr;
  STANCH_ZYDIS_FUNCTIONS(X)
#undef X

  /// It allocates, and takes the loader's lock.
  void load();
  explicit operator bool() const { return DecoderInit != nullptr; }
};

inline constinit Zydis zydis;

}  // namespace stanch::x86
