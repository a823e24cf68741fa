// Reading /proc without allocating.
#pragma once

#include <dirent.h>

#include "base/owned.h"
#include "base/text.h"

namespace stanch::proc {

/// Calls `visit(line)` for each line, cut to the buffer's length. Returns false unless the whole file was read.
template <size_t BufferSize = 8192, class Visit>
bool for_each_line(const char* path, Visit visit) {
  const Descriptor file = Descriptor::open(path, O_RDONLY);
  std::array<char, BufferSize> buffer;
  for (size_t kept = 0;;) {
    const sys::Result got = sys::call(SYS_read, file.get(), buffer.data() + kept, buffer.size() - kept);
    if (!got) return false;
    std::string_view rest(buffer.data(), kept + static_cast<size_t>(got.value));
    while (rest.find('\n') != std::string_view::npos) visit(take_until(rest, '\n'));
    if (got.value == 0) {
      if (!rest.empty()) visit(rest);
      return true;
    }
    kept = std::min(rest.size(), buffer.size() / 2);
    std::memmove(buffer.data(), rest.data(), kept);
  }
}

/// Calls `visit(number)` for each entry with a numeric name. Returns false unless the whole directory was read.
template <class Visit>
bool for_each_numbered(const char* path, Visit visit) {
  const Descriptor directory = Descriptor::open(path, O_RDONLY | O_DIRECTORY);
  alignas(dirent64) std::array<char, 8192> buffer;
  for (;;) {
    const sys::Result got = sys::call(SYS_getdents64, directory.get(), buffer.data(), buffer.size());
    if (got.value <= 0) return got.value == 0;
    for (long at = 0; at < got.value;) {
      const auto* entry = reinterpret_cast<const dirent64*>(buffer.data() + at);
      if (const auto number = leading_number(entry->d_name)) visit(static_cast<int>(*number));
      at += entry->d_reclen;
    }
  }
}

/// The number that follows `label` at the start of a line, as in "VmPin:  4 kB". An empty label reads the first line.
inline std::optional<uint64_t> number(const char* path, std::string_view label = {}, int base = 10) {
  std::optional<uint64_t> found;
  for_each_line(path, [&](std::string_view line) {
    if (found || !line.starts_with(label)) return;
    line.remove_prefix(label.size());
    found = leading_number(trim(line), base);
  });
  return found;
}

/// One line of a maps file.
struct MapsLine {
  PageRange range;
  std::string_view permissions;
  std::string_view name;

  explicit MapsLine(std::string_view line) {
    const uint64_t begin = leading_number(take_until(line, '-'), 16).value_or(0);
    range = {pointer_at(begin), leading_number(take_until(line, ' '), 16).value_or(begin) - begin};
    permissions = take_until(line, ' ');
    for (int skipped = 0; skipped < 3; ++skipped) take_until(line, ' ');  // Offset, device and inode.
    name = trim(line);
  }

  /// As mprotect takes it.
  [[nodiscard]] int protection() const {
    const auto has = [&](char letter) { return permissions.find(letter) != std::string_view::npos; };
    return (has('r') ? PROT_READ : 0) | (has('w') ? PROT_WRITE : 0) | (has('x') ? PROT_EXEC : 0);
  }
};

}  // namespace stanch::proc
