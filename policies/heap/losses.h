// What a pool does about objects that a scan finds unreachable, and what has come of that.
#pragma once

#include <atomic>
#include <cstdint>

namespace stanch {

struct Losses {
  /// Its lost slots are used again. Any other pool's are left alone, or reclaimed and never used again.
  bool is_cyclic = false;
  /// A cyclic pool's object is left alone until it has made this many newer ones.
  uint64_t spared_age = 0;
  uint64_t slots_handed_out = 0;         ///< To cursors, under the heap's lock.
  std::atomic<uint64_t> saved_bytes{0};  ///< Reused or reclaimed.

  // The keeper's. The first two are sums for one scan.
  uint64_t examined_bytes = 0;
  uint64_t used_bytes = 0;  ///< Of those: reachable in a cyclic pool, and otherwise unreachable but touched.
  uint8_t strikes = 0;      ///< How many scans in a row have found most of what was unreachable touched.
  bool hides_pointers = false;
};

}  // namespace stanch
