// The runtime's counters, as a program sees them.
#pragma once

#include <array>
#include <cstdint>
#include <cstdio>

extern "C" [[gnu::weak]] int mallctl(const char* name, void* value, size_t* size, void* new_value,
                                     size_t new_size) noexcept;

namespace stanch::test {

/// 0 under any other allocator.
inline uint64_t counter(const char* name) {
  std::array<char, 64> control{};
  std::snprintf(control.data(), control.size(), "stanch.%s", name);
  uint64_t value = 0;
  size_t size = sizeof value;
  return mallctl != nullptr && mallctl(control.data(), &value, &size, nullptr, 0) == 0 ? value : 0;
}

}  // namespace stanch::test
