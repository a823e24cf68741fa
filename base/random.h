// A small, fast generator for sampling and slot order. Not for secrets. The zero state is a valid seed.
#pragma once

#include <cstdint>

namespace stanch {

/// Spreads every bit of `value` over the result (the SplitMix64 finaliser's constants).
constexpr uint64_t scramble(uint64_t value) {
  value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
  value = (value ^ value >> 27) * 0x94d049bb133111eb;
  return value ^ value >> 31;
}

struct Random {
  uint64_t state = 0;

  uint64_t next() { return scramble(state += 0x9e3779b97f4a7c15); }
  /// Uniform in [0, bound).
  uint64_t below(uint64_t bound) { return static_cast<uint64_t>(static_cast<__uint128_t>(next()) * bound >> 64); }
};

}  // namespace stanch
