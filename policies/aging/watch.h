#pragma once

#include "policies/heap/span.h"
#include "uffd/parking/parked_run.h"

namespace stanch {

/// One period of watching one claimed span, by either route.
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

  // The pagemap route.
  PageSet own;                       ///< Private pages: those fingerprinted, and then those found unchanged.
  PageSet unmapped;                  ///< Cached pages that show in the pagemap if they are touched.
  uint32_t* fingerprints = nullptr;  ///< One for each page of the span.
  bool just_swapped = false;
};

using WatchList = boost::intrusive::list<Watch, boost::intrusive::member_hook<Watch, ListHook, &Watch::hook>,
                                         boost::intrusive::constant_time_size<false>>;

}  // namespace stanch
