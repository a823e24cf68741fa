// Reading /proc without allocating.
#pragma once

#include <dirent.h>

#include "base/owned.h"
#include "base/text.h"

namespace stanch::proc {

/// Calls `visit(line)` for each line, cut to the buffer's length, until it returns false. False if reading failed.
template <size_t BufferSize = 8192, class Visit>
bool read_lines_while(const char* path, Visit visit) {
  const Descriptor file = Descriptor::open(path, O_RDONLY);
  std::array<char, BufferSize> buffer;
  for (size_t kept = 0;;) {
    const sys::Result got = sys::call(SYS_read, file.get(), buffer.data() + kept, buffer.size() - kept);
    if (!got) return false;
    std::string_view rest(buffer.data(), kept + static_cast<size_t>(got.value));
    while (rest.find('\n') != std::string_view::npos) {
      if (!visit(take_until(rest, '\n'))) return true;
    }
    if (got.value == 0) {
      if (!rest.empty()) visit(rest);
      return true;
    }
    kept = std::min(rest.size(), buffer.size() / 2);
    std::memmove(buffer.data(), rest.data(), kept);
  }
}

/// The same for every line. Returns false unless the whole file was read.
template <size_t BufferSize = 8192, class Visit>
bool for_each_line(const char* path, Visit visit) {
  return read_lines_while<BufferSize>(path, [&](std::string_view line) {
    visit(line);
    return true;
  });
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
  uint64_t offset = 0;
  std::string_view name;

  explicit MapsLine(std::string_view line) {
    const uint64_t begin = leading_number(take_until(line, '-'), 16).value_or(0);
    range = {pointer_at(begin), leading_number(take_until(line, ' '), 16).value_or(begin) - begin};
    permissions = take_until(line, ' ');
    offset = leading_number(take_until(line, ' '), 16).value_or(0);
    for (int skipped = 0; skipped < 2; ++skipped) take_until(line, ' ');  // Device and inode.
    name = trim(line);
  }

  /// A device, a kernel object, or memory that we have mapped for ourselves: none holds the host's data.
  [[nodiscard]] bool is_device_or_ours() const {
    const bool is_plain_memory = name.starts_with("/dev/zero") || name.starts_with("/dev/shm/");
    return name.starts_with("anon_inode:") || name.starts_with("/memfd:stanch-") ||
           (name.starts_with("/dev/") && !is_plain_memory);
  }

  [[nodiscard]] bool is_code_of_a_module() const {
    return permissions == "r-xp" && name.starts_with('/') && !name.starts_with("/memfd:stanch-");
  }
  /// As mprotect takes it.
  [[nodiscard]] int protection() const {
    const auto has = [&](char letter) { return permissions.find(letter) != std::string_view::npos; };
    return (has('r') ? PROT_READ : 0) | (has('w') ? PROT_WRITE : 0) | (has('x') ? PROT_EXEC : 0);
  }
};

/// Whether it is the MapsLine with which smaps begins a mapping, and not one of the figures that follow.
inline bool is_smaps_heading(std::string_view line) { return line.find('-') < line.find(' '); }

/// Calls `visit(line)` for a smaps file's mappings that begin below `end`. False unless all of those were read.
///
/// The kernel shows a mapping again if it has grown meanwhile. Each time it walks all of its pages, and holds up the
/// thread that would extend it, so one that keeps growing would never be left behind. Reading is then given up.
template <class Visit>
bool for_each_smaps_line(const char* path, Visit visit, uintptr_t end = UINTPTR_MAX) {
  constexpr int kMostRepeats = 8;
  uintptr_t reached = 0;
  int repeats = 0;
  const bool is_read = read_lines_while(path, [&](std::string_view line) {
    if (is_smaps_heading(line)) {
      const PageRange range = MapsLine(line).range;
      if (address_of(range.begin) >= end) return false;
      repeats = address_of(range.begin) < std::exchange(reached, address_of(range.end())) ? repeats + 1 : 0;
      if (repeats > kMostRepeats) return false;
    }
    visit(line);
    return true;
  });
  return is_read && repeats <= kMostRepeats;
}

}  // namespace stanch::proc
