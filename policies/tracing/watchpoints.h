// Hardware watchpoints on a few words, which raise SIGTRAP in a thread that writes one. They spare stepping while a
// pointer sits in a global or a field. Many kernels refuse them, and some hypervisors grant ones that never fire.
#pragma once

#include <array>
#include <span>

#include "base/owned.h"

namespace stanch {

class Watchpoints {
 public:
  /// For the calling thread. An address of 0 needs none.
  void watch(std::span<const uintptr_t> addresses);

  /// In si_code.
  static constexpr int kSignalCode = 6;

 private:
  std::array<uintptr_t, 4> addresses_{};
  std::array<int, 4> descriptors_{};  ///< Each plus one.
  std::array<uint64_t, 4> ids_{};
  bool is_refused_ = false;
};

}  // namespace stanch
