// Which parts of a thread's state decide what a loop does next: a backward slice over one period, to a fixed point.
// If they are the same after a period as before it, the loop repeats for ever, whatever else it counts or sums.
#pragma once

#include "policies/x86/loops/rehearsal.h"

namespace stanch::oblivious {

struct Influence {
  enum class On : uint8_t { kAddresses, kAddressesAndBranches };

  /// False if no fixed point was found.
  bool find(std::span<const Move> period, On what);

  // What has influence at the start of the loop's period.
  x86::RegisterSet registers = x86::bit_of(x86::kRsp);
  uint64_t vectors = 0;
  uint16_t flags = 0;
  ByteMap bytes;

  /// For each move, whether what it reads from memory has influence.
  Vector<bool> loads;

 private:
  bool step_back(const Move& move, On what);
};

}  // namespace stanch::oblivious
