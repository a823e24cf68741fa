// A way to map a file with no descriptor for it. Host threads have none, nor has a forked child.
//
// The handle is a private mapping of the file's first page, which nothing touches. mremap can copy it and stretch the
// copy over any later part of the file.
#pragma once

#include "base/owned.h"

namespace stanch {

class FileHandle {
 public:
  FileHandle() = default;
  explicit FileHandle(int fd);

  explicit operator bool() const { return static_cast<bool>(first_page_); }

  /// Maps the file from `offset` on over `target`, privately. Each page changes in one step as far as other threads can
  /// tell. Returns how many bytes were mapped: all of them, or if the process is out of address space or mappings,
  /// those before some chunk of the file. It takes no lock, and is safe in a signal handler.
  [[nodiscard]] size_t map_private(uint64_t offset, PageRange target) const;

 private:
  Mapping first_page_;
};

}  // namespace stanch
