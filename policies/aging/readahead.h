// Reading ahead of a scan of spilled pages. For the keeper alone.
//
// Segments are mapped for random access, so that one touch costs one page. When the host waits for the disk because it
// reads pages in order, the kernel's own readahead is turned on for all of them, since it keeps pace with the reader.
#pragma once

#include "policies/aging/gauge.h"

namespace stanch {

class Readahead {
 public:
  Readahead(KeeperState& state, const Gauge& gauge) : state_(state), gauge_(gauge) {}

  /// For a stalled host. Turns readahead on if `touched`, the pages of `span` that have come back, were read in order.
  void consider(const Span& span, const PageSet& touched);
  /// Turns it off when the evidence has grown old. Returns true if it did.
  bool step(Duration since_last);
  [[nodiscard]] bool is_on() const { return is_on_; }

 private:
  void advise(int advice);

  KeeperState& state_;
  const Gauge& gauge_;
  bool is_on_ = false;
  Duration reading_for_{};  ///< How long the host has spent reading since it was turned on.
  Time last_read_{};
};

}  // namespace stanch
