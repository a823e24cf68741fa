#pragma once

#include "policies/aging/rule.h"
#include "policies/heap/span.h"
#include "uffd/parking/parked_run.h"

namespace stanch {

/// One claimed span, from the start of its watch until it has left RAM or stays.
struct Watch : boost::intrusive::list_base_hook<> {
  Watch(Span& span, rule::Backing backing) : span(span), backing(backing) {}
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch() { arena::release(fingerprints, span.run.range.pages() * sizeof(uint32_t)); }

  /// Hashes `own`, so that unchanged() can tell which of them are written from now on. False if they cannot be read.
  bool take_fingerprints();
  /// Those of `pages`, which were hashed and are mapped, that still hash the same.
  [[nodiscard]] PageSet unchanged(const PageSet& pages) const;

  Span& span;
  const rule::Backing backing;
  Time since = now();
  ListHook hook;       ///< In the queue of the back end that moves the span.
  Duration at_risk{};  ///< The likely cost of this watch, which is counted in its site's `at_risk`.
  size_t anonymous_bytes = 0;
  PageSet own;                       ///< The span's anonymous pages, and then those of them that were found unchanged.
  PageSet unmapped;                  ///< Cached pages that show in the pagemap if they are touched.
  uint32_t* fingerprints = nullptr;  ///< One for each page of the span.
  bool minds_reads = false;          ///< The accessed bits of `own` were cleared.
  bool was_read = false;
  ParkedRun parked;
};

using WatchList = boost::intrusive::list<Watch, boost::intrusive::member_hook<Watch, ListHook, &Watch::hook>,
                                         boost::intrusive::constant_time_size<false>>;

}  // namespace stanch
