// cpu/x86_64/stopped.h says what each name means.
#pragma once

#include <sys/user.h>

#include <algorithm>

#include "cpu/arm64/basics.h"

namespace stanch::cpu {

struct StoppedRegisters {
  using Arguments = std::array<uint64_t, 6>;

  /// The result has taken the place of the first argument. A call that the kernel will restart has been wound back
  /// already, so it does not look as if it had been made.
  static constexpr bool kShowsWholeCall = false;
  static constexpr std::array<int, 1> kVectorSets{NT_PRFPREG};
  static constexpr size_t kVectorWords = sizeof(user_fpsimd_struct) / 8;
  static constexpr int kThreadPointerSet = NT_ARM_TLS;
  static constexpr int kCallNumberSet = NT_ARM_SYSTEM_CALL;
  static constexpr size_t kCallLength = 4;

  user_regs_struct general;

  [[nodiscard]] uintptr_t stack_pointer() const { return general.sp; }
  [[nodiscard]] static uintptr_t thread_pointer() { return 0; }

  [[nodiscard]] std::array<uint64_t, 2> as_in_signal_frame() const { return {general.sp, general.pc}; }

  [[nodiscard]] uintptr_t call_address() const { return general.pc - kCallLength; }
  static bool is_call(uint64_t code) { return static_cast<uint32_t>(code) == 0xd4000001; }

  [[nodiscard]] long number() const { return static_cast<int>(general.regs[8]); }
  [[nodiscard]] Arguments arguments() const {
    Arguments all;
    std::copy_n(general.regs, all.size(), all.begin());
    return all;
  }
  [[nodiscard]] long result() const { return static_cast<long>(general.regs[0]); }

  void set_arguments(const Arguments& all) { std::ranges::copy(all, general.regs); }
  void set_result(long value) { general.regs[0] = static_cast<uint64_t>(value); }

  void call_again(long call_number, const Arguments& all) {
    general.regs[8] = static_cast<uint64_t>(call_number);
    general.pc = call_address();
    set_arguments(all);
  }
};

}  // namespace stanch::cpu
