#pragma once

#include "policies/heap/span.h"
#include "uffd/parking/parked_run.h"

namespace stanch {

/// One period of watching one claimed span, by any route.
struct Watch {
  Watch(Span& span, Time since) : span(span), since(since) {}
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch() { arena::release(fingerprints, span.run.range.pages() * sizeof(uint32_t)); }

  Span& span;
  Time since;
  Duration set_aside{};  ///< From the fault budget.
  ListHook hook;

  ParkedRun parked;

  /// Hashes `pages`, so that unchanged() can tell which of them are written from now on. False if they cannot be read.
  bool take_fingerprints(const PageSet& pages);
  /// Those of `pages`, which were hashed and are mapped, that still hash the same.
  [[nodiscard]] PageSet unchanged(const PageSet& pages) const;

  // The shared and the private route.
  PageSet own;                       ///< The pages that were fingerprinted, and then those found unchanged.
  PageSet unmapped;                  ///< Cached pages that show in the pagemap if they are touched.
  uint32_t* fingerprints = nullptr;  ///< One for each page of the span.
  bool has_unmapped = false;
  bool just_swapped = false;
};

using WatchList = boost::intrusive::list<Watch, boost::intrusive::member_hook<Watch, ListHook, &Watch::hook>,
                                         boost::intrusive::constant_time_size<false>>;

}  // namespace stanch
