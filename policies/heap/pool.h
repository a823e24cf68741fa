#pragma once

#include "base/options.h"
#include "base/size_class.h"
#include "policies/heap/losses.h"
#include "policies/heap/span.h"

namespace stanch {

/// A site's share of the heap. The heap's lock guards the lists.
struct Pool {
  Pool(SizeClass size_class, bool holds_samples) : size_class(size_class), holds_samples(holds_samples) {}

  /// A buffer that is aligned to a sector or a page is likely meant for a device.
  static bool is_for_a_device(size_t alignment) { return alignment >= 512; }
  void note_alignment(size_t alignment) {
    if (is_for_a_device(alignment)) stays_private.store(true, std::memory_order_relaxed);
  }

  /// A pointer just past an object looks like one to its neighbour, so where scans decide an object's fate, slots are
  /// set apart. That breaks alignments above 16, so the pool's first request decides whether it has the gaps. False if
  /// `alignment` cannot be had.
  bool settle_padding(size_t alignment) {
    if (size_class == kLargeClass || (!options.reclaim && !losses.is_cyclic)) return true;
    const bool suits_padding = alignment <= std::min<size_t>(class_size(size_class), 16);
    if (Padding open = Padding::kOpen; padding.load(std::memory_order_relaxed) == open)
      padding.compare_exchange_strong(open, suits_padding ? Padding::kSome : Padding::kNone);
    return suits_padding || padding == Padding::kNone;
  }
  /// Whether it is a cyclic buffer whose spans stay in RAM, and are kept when they empty. Needs the heap's lock.
  [[nodiscard]] bool is_a_buffer() const { return losses.is_cyclic && !watched; }
  /// Whether it has stood still for longer than it took to grow, which a steady leak never does, however slow it is.
  /// Needs the heap's lock.
  [[nodiscard]] bool has_stopped_growing(Time time) const {
    return time - grew_at.load() > grew_at.load() - watched_at;
  }
  [[nodiscard]] size_t largest_object() const { return size_class != kLargeClass ? class_size(size_class) : SIZE_MAX; }
  [[nodiscard]] size_t padding_bytes() const {
    return padding == Padding::kSome ? std::min<size_t>(class_size(size_class), 16) : 0;
  }

  const SizeClass size_class;
  /// Its spans mix small samples from every site, and are never watched.
  const bool holds_samples;

  /// It serves every small site of its size class, which would each leave most of a span idle.
  bool is_common = false;

  uint32_t site_id = 0;  ///< For reports.

  /// Its index in each thread's table of cursors, from its first promotion on; otherwise 0.
  uint32_t cursor_index = 0;
  std::atomic<bool> promoted{false};
  bool watched = false;  ///< Whether it has ever been promoted, so that its spans age.
  Time watched_at{};     ///< When it was last promoted.
  Time activated_at{};   ///< When a cursor of its own last took a span.
  ListHook size_hook;    ///< Among the watched pools of its size class.

  /// Its objects may be pinned for I/O or hold a futex that is not private, so its spans are never shared.
  std::atomic<bool> stays_private{false};
  /// The keeper has seen its older pages go unwritten for a whole period while it grew.
  std::atomic<bool> is_proved_cold{false};
  std::atomic<Time> grew_at{Time{}};  ///< When it last held a sixteenth more than ever before.
  size_t bytes_when_grown = 0;
  std::atomic<size_t> span_bytes{0};
  size_t active_bytes = 0;  ///< Of those, the spans that cursors allocate from.
  std::atomic<size_t> peak_bytes{0};
  /// Whether its retired spans have been no more than an eighth of the peak, with no growth past the peak since.
  std::atomic<bool> has_emptied{true};

  SpanList roomy;
  SpanList unwatched;  ///< Large samples, which start to age if the site is promoted.

  /// For a site that maps memory: the span that small mappings are cut from, and where the newest lies in it.
  Span* open_span = nullptr;
  PageRange newest_mapping;
  std::atomic<size_t> exempt_bytes{0};  ///< Of those of its spans that still hold mappings.

  SiteRecord record;
  Losses losses;
  enum class Padding : uint8_t { kOpen, kNone, kSome };
  std::atomic<Padding> padding{Padding::kOpen};
};

}  // namespace stanch
