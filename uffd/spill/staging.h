// A private mapping of part of a file, prepared at a spare address and then moved over a run in one step.
#pragma once

#include "base/owned.h"
#include "base/page_set.h"

namespace stanch {

class Staging {
 public:
  Staging() = default;
  Staging(int fd, uint64_t offset, size_t size);

  explicit operator bool() const { return static_cast<bool>(mapping_); }
  [[nodiscard]] std::byte* page(size_t index) const { return mapping_.page(index); }

  /// Gives `pages` private copies now, so that writing them later cannot wait for the disk.
  [[nodiscard]] bool make_private(const PageSet& pages) const;

  Mapping take() { return std::move(mapping_); }

  /// Replaces `target`. Returns false if `target` is unchanged.
  bool install(PageRange target);

 private:
  Mapping mapping_;
};

}  // namespace stanch
