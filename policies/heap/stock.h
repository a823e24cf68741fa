// The stock: zeroed memory that is already a shared mapping of the spill file, for new spans to be born in.
//
// Only the keeper has descriptors, so it reserves and maps the stock ahead, and host threads take from it with no
// system call. The heap's lock guards everything here that is not atomic.
#pragma once

#include <optional>

#include "base/futex.h"
#include "base/vector.h"
#include "policies/heap/free_ranges.h"

namespace stanch {

class Segment;

/// Which new spans the keeper can supply with shared memory. Where it parks pages, only overflow needs that.
enum class Supply : uint8_t { kNever, kOverflow, kColdAndOverflow };

/// Where a span is born. It is anonymous unless its site has proved cold, or anonymous memory has used its allowance.
enum class Birth : uint8_t { kAnonymous, kCold, kOverflow };

constexpr Birth birth_for(Supply supply, bool overflows, bool is_cold_and_growing) {
  if (supply != Supply::kNever && overflows) return Birth::kOverflow;
  return supply == Supply::kColdAndOverflow && is_cold_and_growing ? Birth::kCold : Birth::kAnonymous;
}

/// What the keeper needs to know to restock.
struct Demand {
  size_t in_stock = 0;
  size_t taken = 0;     ///< Since the keeper last asked.
  size_t shortage = 0;  ///< The largest range that a thread could not get, or 0.
};

/// One allocation's wait for the keeper to restock.
struct StockWait {
  Time deadline{};                  ///< Zero until the stock has first been found short.
  std::optional<uint32_t> answers;  ///< How many the keeper had given when it was asked. Set while a wait is due.
};

struct Stock {
  FreeRanges ranges;
  Vector<Segment*> segment_of_chunk;  ///< Meaningful for the chunks that hold part of `ranges`.
  size_t taken = 0;
  size_t shortage = 0;
  size_t low_mark = 0;      ///< With less than this left, the keeper is woken.
  bool is_overdue = false;  ///< A thread has given up waiting, so others do not wait until the keeper has answered.

  std::atomic<Supply> supply{Supply::kNever};
  FutexWord answers{0};
};

}  // namespace stanch
