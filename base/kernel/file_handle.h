// A way to map a file with no descriptor for it. Host threads have none, nor has a forked child.
//
// The handle is a private mapping of a page at the start of the file, which nothing touches. mremap can copy it and
// stretch the copy over any later part of the file.
#pragma once

#include "base/owned.h"

#include <atomic>

namespace stanch {

/// Whether MREMAP_DONTUNMAP copies a mapping of a file. Before Linux 5.13 it is for anonymous memory alone.
bool copies_file_mappings();

class FileHandle {
 public:
  /// Where mappings cannot be copied, the handle itself is stretched, and it keeps the first page.
  static constexpr uint64_t kLeastOffset = kPageSize;

  FileHandle() = default;
  FileHandle(const FileHandle&) = delete;
  FileHandle& operator=(const FileHandle&) = delete;
  ~FileHandle();

  /// Does nothing if it is open already. False if the file cannot be mapped.
  bool open(int fd);
  [[nodiscard]] bool is_open() const { return is_open_; }

  /// Maps the file from `offset` on, which is at least kLeastOffset, over `target`, privately. Each page changes in one
  /// step as far as other threads can tell. Returns how many bytes were mapped: all of them, or if the process is out
  /// of address space or mappings, those before some chunk of the file. It is safe in a signal handler.
  [[nodiscard]] size_t map_private(uint64_t offset, PageRange target) const;

 private:
  /// A new mapping of the file's page at kLeastOffset, or null.
  [[nodiscard]] std::byte* open_window() const;

  bool is_open_ = false;
  mutable std::atomic<std::byte*> page_{nullptr};  ///< Null while a thread is stretching it.
};

}  // namespace stanch
