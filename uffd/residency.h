// Which of a run's pages are in RAM, and taking clean ones out. For the keeper alone.
//
// Everything here is advice, and every action is safe while the host writes: no byte depends on these answers.
#pragma once

#include <optional>

#include "base/options.h"
#include "base/owned.h"
#include "base/page_set.h"
#include "uffd/run.h"

namespace stanch {

struct Residency {
  PageSet own;     ///< Anonymous memory of this process alone: never spilled, or written since.
  PageSet shared;  ///< Anonymous memory that a forked process maps too, or the kernel's zero page.
  PageSet read;    ///< Pages of a file that have been mapped in.
  PageSet away{};  ///< Anonymous memory that is in swap, or being moved.

  [[nodiscard]] PageSet written() const { return own | shared | away; }
};

/// Whether any of the process's private memory is in swap, where mincore takes it for unused.
bool has_swapped();

/// What mincore says of at most a chunk. Nothing if it is refused, as it is under systemd's usual filter.
std::optional<PageSet> ask_residency(PageRange range);
inline PageSet resident_pages(PageRange range) { return ask_residency(range).value_or(PageSet()); }
inline PageSet maybe_resident_pages(PageRange range) {
  return ask_residency(range).value_or(PageSet::first(range.pages()));
}

class PageObserver {
 public:
  PageObserver();

  [[nodiscard]] bool has_pagemap() const { return static_cast<bool>(pagemap_); }

  /// Nothing if it cannot be known. A process that has changed its user may not open its own pagemap; then this drops
  /// the run's unmapped cache to tell what is mapped, and is blind to inherited runs.
  [[nodiscard]] std::optional<Residency> look(const Run& run) const;

  /// Like look(), but it disturbs nothing and needs the pagemap.
  [[nodiscard]] std::optional<Residency> read_pagemap(PageRange range) const;

  /// Whether spilled pages stay cached. Without the pagemap, a page that is touched can be told only by dropping the
  /// rest.
  [[nodiscard]] bool keeps_cache() const { return options.keep_cache && has_pagemap(); }

  /// The pages of a file-backed run that take RAM, mapped or not, but for the cache that is kept. It disturbs nothing.
  [[nodiscard]] PageSet in_memory(const Run& run) const;

  /// The pages of a file-backed run that the host has touched, or failing that, those in memory.
  [[nodiscard]] PageSet touched(const Run& run) const;

  /// Unmaps the clean `pages` of a file-backed run but leaves them cached, so that the next touch is cheap and shows.
  void unmap_keeping_cache(const Run& run, const PageSet& pages);

  /// Drops the file's version of `copies`, which are private, so that they are not in RAM twice.
  static void drop_cache_behind(const Run& run, const PageSet& copies);
  /// Drops what is cached and unmapped. `known` are pages believed to be so, for runs that we cannot ask about.
  void drop_unmapped(const Run& run, const PageSet& known) const;

 private:
  void page_out_pinned(PageRange range);
  void open_pipe();

  Descriptor pagemap_;
  Descriptor pipe_in_;
  Descriptor pipe_out_;
  size_t pipe_size_ = 0;
};

}  // namespace stanch
