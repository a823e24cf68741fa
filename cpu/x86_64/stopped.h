#pragma once

#include <elf.h>
#include <sys/user.h>

#include <tuple>

#include "cpu/x86_64/basics.h"

namespace stanch::cpu {

/// As PTRACE_GETREGSET gives them for NT_PRSTATUS.
struct StoppedRegisters {
  using Arguments = std::array<uint64_t, 6>;

  /// Whether the kernel decides about restarting a call only after the stop, and still shows the call's first argument.
  /// Where it does not, the tracer must do both for it.
  static constexpr bool kShowsWholeCall = true;
  /// The sets of vector registers, the fullest first, and the words that it takes up to the last AVX-512 register.
  static constexpr std::array<int, 2> kVectorSets{NT_X86_XSTATE, NT_PRFPREG};
  static constexpr size_t kVectorWords = 2688 / 8;
  /// The sets that hold the thread pointer and the call's number, or 0 if they are among these.
  static constexpr int kThreadPointerSet = 0;
  static constexpr int kCallNumberSet = 0;
  static constexpr size_t kCallLength = 2;

  user_regs_struct general;

  [[nodiscard]] uintptr_t stack_pointer() const { return general.rsp; }
  [[nodiscard]] uintptr_t thread_pointer() const { return general.fs_base; }

  /// Two words that stand side by side in the frame of a signal that came at this instruction.
  [[nodiscard]] std::array<uint64_t, 2> as_in_signal_frame() const { return {general.rsp, general.rip}; }

  /// Where the instruction is that made the call, if the thread has just made one.
  [[nodiscard]] uintptr_t call_address() const { return general.rip - kCallLength; }
  /// Whether `code` begins with the instruction for a call. The other ways into the kernel number their calls
  /// differently.
  static bool is_call(uint64_t code) { return (code & 0xffff) == 0x050f; }

  [[nodiscard]] long number() const { return static_cast<long>(general.orig_rax); }
  [[nodiscard]] Arguments arguments() const {
    return {general.rdi, general.rsi, general.rdx, general.r10, general.r8, general.r9};
  }
  [[nodiscard]] long result() const { return static_cast<long>(general.rax); }

  void set_arguments(const Arguments& all) {
    std::tie(general.rdi, general.rsi, general.rdx, general.r10, general.r8, general.r9) = std::tuple_cat(all);
  }
  void set_result(long value) { general.rax = static_cast<uint64_t>(value); }

  /// Goes back to the instruction, so that the thread makes this call next.
  void call_again(long call_number, const Arguments& all) {
    general.orig_rax = UINT64_MAX;  // No call is under way, so the kernel restarts none.
    general.rax = static_cast<uint64_t>(call_number);
    general.rip = call_address();
    set_arguments(all);
  }
};

}  // namespace stanch::cpu
