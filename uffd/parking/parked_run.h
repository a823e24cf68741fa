#pragma once

#include <atomic>
#include <boost/intrusive/set_hook.hpp>

#include "base/clock.h"
#include "base/owned.h"
#include "base/page_set.h"

namespace stanch {

/// A run whose pages have been moved aside. The keeper owns the record, and the lot where the pages wait; the rest
/// changes only under the monitor's lock.
struct ParkedRun : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
  enum class State : uint8_t {
    kInPlace,      ///< Not parked.
    kParked,       ///< Every page outside `returned` is in the lot.
    kHot,          ///< Put back because it reached its fault limit.
    kInterrupted,  ///< Put back for the host's sake, which says nothing about its use.
  };

  PageRange range;
  Mapping lot;  ///< Where the pages wait, at the same offsets. Reading it never blocks.
  PageSet returned;
  PageSet replaced;  ///< Of those, the pages that now map a file.
  uint32_t fault_limit = 0;
  std::atomic<uint32_t> faults{0};
  std::atomic<State> state{State::kInPlace};

  /// Intrusive sets order the records by address.
  struct Key {
    using type = const std::byte*;
    type operator()(const ParkedRun& run) const { return run.range.begin; }
  };
};

}  // namespace stanch
