// Hardware watchpoints on a few words, which raise SIGTRAP in a thread that writes one. They spare stepping while a
// pointer sits in a global or a field. Many kernels refuse them, and some hypervisors grant ones that never fire.
#pragma once

#include <algorithm>
#include <array>
#include <span>

#include "base/owned.h"

namespace stanch {

class Watchpoints {
 public:
  /// For the calling thread. An address of 0 needs none.
  void watch(std::span<const uintptr_t> addresses);

  [[nodiscard]] bool covers(uintptr_t address, size_t size) const {
    return !is_refused_ && std::ranges::any_of(addresses_, [&](uintptr_t word) {
      return word != 0 && word < address + size && address < word + sizeof word;
    });
  }

  /// In si_code.
  static constexpr int kSignalCode = 6;

 private:
  std::array<uintptr_t, 4> addresses_{};
  std::array<int, 4> descriptors_{};  ///< Each plus one.
  std::array<uint64_t, 4> ids_{};
  bool is_refused_ = false;
};

}  // namespace stanch
