#pragma once

#include <array>
#include <cstring>

#include "base/pages.h"
#include "base/random.h"

namespace stanch {

/// A quick hash of a page that may be changing as it is read. It only guides the choice of what to spill, so a
/// collision costs a disk write and never a byte.
inline uint32_t fingerprint(const std::byte* page) {
  // Running sums of running sums, as in Fletcher's checksum, which vectorise with plain SSE2.
  using Lanes = uint64_t __attribute__((vector_size(64)));
  Lanes sum{};
  Lanes weighted{};
  for (size_t at = 0; at < kPageSize; at += sizeof(Lanes)) {
    Lanes line;
    std::memcpy(&line, page + at, sizeof line);
    sum += line;
    weighted += sum;
  }
  uint64_t hash = 0;
  for (size_t lane = 0; lane < sizeof(Lanes) / sizeof(uint64_t); ++lane)
    hash = scramble(hash + sum[lane]) + weighted[lane];
  return static_cast<uint32_t>(scramble(hash));
}

}  // namespace stanch
