// One call of a library function or a system call, whose buffers are checked before it is made.
#pragma once

#include "runtime/development/modes/buffers.h"

namespace stanch::check {

/// Each method reports what is wrong. Buffers are given as the integers that a call's registers hold.
class CheckedCall {
 public:
  CheckedCall(const char* name, StackFrame caller) : name_(name), caller_(caller) {}

  void reads(uintptr_t buffer, size_t size) const;
  void writes(uintptr_t buffer, size_t size) const;
  /// The same for a buffer that is known already. `is_by_kernel` if no guard page would report it.
  void writes(const Buffer& known, uintptr_t buffer, size_t size, bool is_by_kernel = false) const;
  void copies(uintptr_t to, size_t written, uintptr_t from, size_t read) const;

  /// The kernel reads or writes them.
  void sends(uintptr_t buffer, size_t size) const;
  void receives(uintptr_t buffer, size_t size) const;
  void transfers_vector(uintptr_t vector, size_t count, bool is_received) const;
  void transfers_message(uintptr_t message, bool is_received) const;

  /// Returns its length in bytes, which is at most `most` and never reaches past its buffer.
  // NOLINTNEXTLINE(modernize-use-nodiscard): it is often called for its check alone.
  size_t reads_string(uintptr_t string, size_t most = SIZE_MAX, size_t letter = 1) const;

 private:
  void report(Incident::Kind kind, const Buffer& buffer, uintptr_t address, size_t size) const;

  const char* name_;
  StackFrame caller_;
};

}  // namespace stanch::check
