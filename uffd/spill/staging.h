// A mapping of part of a file, prepared at a spare address and then moved over a run in one step.
#pragma once

#include "base/owned.h"
#include "base/page_set.h"

namespace stanch {

enum class Sharing : uint8_t { kPrivate, kShared };

class Staging {
 public:
  Staging() = default;
  Staging(int fd, uint64_t offset, size_t size, Sharing sharing = Sharing::kPrivate);

  explicit operator bool() const { return static_cast<bool>(mapping_); }
  [[nodiscard]] std::byte* page(size_t index) const { return mapping_.page(index); }

  /// Makes `pages` writable now, so that writing them later cannot wait for the disk.
  [[nodiscard]] bool populate(const PageSet& pages) const;

  [[nodiscard]] PageRange range() const { return mapping_.range(); }
  Mapping take() { return std::move(mapping_); }

  /// Replaces `target`. Returns false if `target` is unchanged.
  bool install(PageRange target);

 private:
  Mapping mapping_;
};

}  // namespace stanch
