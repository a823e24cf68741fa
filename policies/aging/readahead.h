// Reading ahead of a scan of spilled pages. Segments are mapped for random access, so one touch costs one page. When a
// site's pages are read in order, a window opens around that place and follows the scan. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch {

class Readahead {
 public:
  explicit Readahead(KeeperState& state) : state_(state) {}

  /// Whether `touched`, the pages of `span` that have come back, were read in order.
  static bool looks_scanned(const Span& span, const PageSet& touched);

  /// The scan has reached `span`.
  void follow(const Span& span);

  /// Closes the windows whose scans have stopped. Returns true if there was one.
  bool close_idle_windows();

  [[nodiscard]] bool covers(const Span& span) { return window_over(span) != nullptr; }
  [[nodiscard]] bool is_active() const { return !windows_.empty(); }

 private:
  struct Window {
    const Pool* pool = nullptr;
    PageRange range;
    size_t reach = 0;
    Time last_progress{};
  };

  Window* window_over(const Span& span);
  bool is_filled_by_its_site(const Window& window);
  template <class Visit>
  void for_each_span(const Window& window, Visit visit);

  KeeperState& state_;
  BoundedVector<Window, 16> windows_;
};

}  // namespace stanch
