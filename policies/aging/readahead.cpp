#include "policies/aging/readahead.h"

#include "base/counters.h"

namespace stanch {
namespace {

/// This many touched pages in a row are a scan, and not one large object or luck.
constexpr size_t kScanPages = 48;

constexpr size_t kFirstReach = 16 * kMiB;
constexpr size_t kLongestReach = 256 * kMiB;
constexpr Duration kScanTimeout = 60ms;

}  // namespace

bool Readahead::looks_scanned(const Span& span, const PageSet& touched) {
  size_t longest = 0;
  touched.for_each_stretch([&](PageSet::Stretch stretch) { longest = std::max(longest, stretch.count); });
  return longest >= std::min(kScanPages, span.run.range.pages());
}

template <class Visit>
void Readahead::for_each_span(const Window& window, Visit visit) {
  for (const Span& span : state_.file_backed) {
    if (span.pool == window.pool && span.run.range.overlaps(window.range) && !span.run.exempt) visit(span.run.range);
  }
}

Readahead::Window* Readahead::window_over(const Span& span) {
  Window* window = std::ranges::find_if(
      windows_, [&](const Window& each) { return each.pool == span.pool && each.range.overlaps(span.run.range); });
  return window != windows_.end() ? window : nullptr;
}

bool Readahead::is_filled_by_its_site(const Window& window) {
  std::byte* lowest = window.range.end();
  std::byte* highest = window.range.begin;
  size_t bytes = 0;
  for_each_span(window, [&](PageRange range) {
    lowest = std::min(lowest, range.begin);
    highest = std::max(highest, range.end());
    bytes += range.size;
  });
  return bytes >= kFirstReach / 2 && bytes >= static_cast<size_t>(highest - lowest) / 4 * 3;
}

void Readahead::follow(const Span& span) {
  const PageRange head = span.run.range;
  Window* window = window_over(span);
  const bool is_new = window == nullptr;
  if (is_new) {
    if (windows_.full()) return;
    window = &windows_.push_back({span.pool, head, kFirstReach / 2});
    count(Counter::kReadaheads);
  }
  window->last_progress = now();

  // The direction is unknown, so the window grows both ways, and further each time that the scan nears an edge.
  const size_t margin = window->reach / 2;
  if (window->range.begin + margin <= head.begin && head.end() + margin <= window->range.end()) return;
  const PageRange old = is_new ? PageRange() : window->range;
  const auto grow = [&](size_t reach) {
    std::byte* begin = std::min(is_new ? head.begin : old.begin, head.begin - reach);
    window->range = {begin, static_cast<size_t>(std::max(old.end(), head.end() + reach) - begin)};
    window->reach = reach;
  };
  grow(std::min(window->reach * 2, kLongestReach));

  // The kernel's own readahead keeps pace with the reader and is the fastest, but it reads megabytes of whatever lies
  // next in the file, in folios that are then mapped and dropped whole. Among other sites, we name the pages ourselves.
  const bool filled = is_filled_by_its_site(*window);
  if (!filled) grow(std::min(window->reach, 2 * kFirstReach));
  for_each_span(*window, [&](PageRange range) {
    if (!range.overlaps(old)) sys::advise(range, filled ? MADV_NORMAL : MADV_WILLNEED);
  });
}

bool Readahead::close_idle_windows() {
  const size_t open = windows_.size();
  for (size_t index = open; index-- > 0;) {
    if (now() - windows_[index].last_progress < kScanTimeout) continue;
    for_each_span(windows_[index], [](PageRange range) { sys::advise(range, MADV_RANDOM); });
    windows_.erase_unordered(windows_[index]);
  }
  if (windows_.size() == open) return false;
  state_.disk.drop_cache_of_holes();
  return true;
}

}  // namespace stanch
