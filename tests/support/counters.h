// The runtime's counters, as a program sees them.
#pragma once

#include <unistd.h>

#include <array>
#include <cstdint>
#include <cstdio>
#include <optional>

#include "base/counters.h"

extern "C" [[gnu::weak]] int mallctl(const char* name, void* value, size_t* size, void* new_value,
                                     size_t new_size) noexcept;

namespace stanch::test {

/// Nothing under any other allocator, or for a name that the runtime does not know.
inline std::optional<uint64_t> find_counter(const char* name) {
  std::array<char, 64> control{};
  std::snprintf(control.data(), control.size(), "stanch.%s", name);
  uint64_t value = 0;
  size_t size = sizeof value;
  if (mallctl == nullptr || mallctl(control.data(), &value, &size, nullptr, 0) != 0) return std::nullopt;
  return value;
}

/// Ends the process if there is no such counter, since a 0 would pass many a check.
inline uint64_t counter(const char* name) {
  const std::optional<uint64_t> value = find_counter(name);
  if (value) return *value;
  dprintf(STDERR_FILENO, "there is no counter \"%s\": it is misspelt, or the runtime is not preloaded\n", name);
  _exit(1);
}

/// Those that are not 0, on standard error.
inline void print_counters() {
  for (const std::string_view name : kCounterNames) {
    if (const uint64_t value = find_counter(name.data()).value_or(0))
      dprintf(STDERR_FILENO, "%s=%lu ", name.data(), value);
  }
  dprintf(STDERR_FILENO, "\n");
}

}  // namespace stanch::test
