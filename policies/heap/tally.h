#pragma once

#include <atomic>

#include "base/clock.h"

namespace stanch {

/// What all the live samples stand for: an estimate of the bytes that jemalloc holds.
inline constinit std::atomic<uint64_t> sampled_bytes{0};

/// A site's samples that are still live. Any thread may free one.
struct Tally {
  std::atomic<uint64_t> bytes{0};  ///< What they stand for: an estimate of the site's live bytes.
  std::atomic<uint32_t> samples{0};

  // A large sample takes fresh pages where jemalloc would reuse warm ones. So only this many of a site's large samples
  // may be freed at no charge. After each further one, the site is not sampled for a while.
  std::atomic<int32_t> grace{16};
  std::atomic<Time> rests_until{Time{}};
  /// The rest is longer while the process does not grow. A server that is mostly idle would otherwise spend a tenth of
  /// its own time on them.
  std::atomic<Time> rests_at_ease_until{Time{}};
};

/// What one sampled object has added to a tally.
struct SampleNote {
  Tally* tally = nullptr;
  uint64_t bytes : 48 = 0;
  uint64_t samples : 16 = 0;

  void add(uint64_t more_bytes) {
    bytes += more_bytes;
    ++samples;
    sampled_bytes.fetch_add(more_bytes, std::memory_order_relaxed);
    tally->bytes.fetch_add(more_bytes, std::memory_order_relaxed);
    tally->samples.fetch_add(1, std::memory_order_relaxed);
  }

  /// The site may be discarded as soon as its last sample is withdrawn.
  void withdraw() {
    if (tally == nullptr) return;
    sampled_bytes.fetch_sub(bytes, std::memory_order_relaxed);
    tally->bytes.fetch_sub(bytes, std::memory_order_relaxed);
    tally->samples.fetch_sub(samples, std::memory_order_release);
    *this = {};
  }
};

}  // namespace stanch
