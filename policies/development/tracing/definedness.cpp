#include "policies/development/tracing/definedness.h"

#include "policies/tracked/traced_space.h"

namespace stanch {
namespace {

using Form = x86::Instruction::Form;
using Kind = Incident::Kind;
using Effect = x86::Instruction::Effect;

/// Enough to get through printf.
constexpr unsigned kStepsToFollow = 4000;

std::optional<Incident> stray_access(Kind kind, uintptr_t address, std::span<const ByteState> states) {
  const auto stray = std::ranges::find(states, ByteState::kUnallocated);
  if (stray == states.end()) return std::nullopt;
  return Incident{kind, address, states.size(), Incident::describe(Tracked::at(pointer_at(address)))};
}

}  // namespace

std::optional<Incident> Definedness::load(const x86::Instruction& instruction, uintptr_t address, size_t size,
                                          bool is_in_libc) {
  if (!traced_space.traps(address)) {
    has_loaded_taint_ = has_loaded_taint_ ||
                        (has_bytes_ && bytes_.find(address) != nullptr && bytes_.find(address + size - 1) != nullptr);
    return std::nullopt;
  }
  const std::span<const ByteState> states = traced_space.states(address, size);
  const Tracked object = Tracked::at(pointer_at(address));
  const bool is_at_start = object && address_of(object.begin()) == address;
  if (states[0] == ByteState::kUninitialised && std::ranges::find(states, ByteState::kInitialised) == states.end()) {
    has_loaded_taint_ = true;
    // Only the first bytes of a string are sure to matter to libc.
    if (const bool is_sure = !is_in_libc || is_at_start; is_sure || !is_following()) {
      origin_ = {Kind::kUninitialisedRead, address, size, Incident::describe(object)};
      has_new_origin_ = may_report_ = is_sure;
    }
    steps_left_ = std::max(steps_left_, may_report_ ? kStepsToFollow : 64);
  }
  constexpr size_t kVector = 16;
  const bool is_wide =
      (size >= kVector && (states.front() != ByteState::kUnallocated || states.back() != ByteState::kUnallocated)) ||
      is_in_libc || instruction.memory.is_masked ||
      (size >= sizeof(void*) && address % size == 0 && states[0] != ByteState::kUnallocated);
  return is_wide && !(is_at_start && !object.is_live()) ? std::nullopt
                                                        : stray_access(Kind::kInvalidRead, address, states);
}

bool Definedness::reads_taint(const x86::Instruction& instruction) const {
  // A move does not depend on what its destination held, even if it keeps some of it.
  const bool moves = instruction.effect == Effect::kMoves;
  return has_loaded_taint_ || (instruction.reads & registers_ & ~(moves ? instruction.writes : 0)) != 0 ||
         (instruction.vectors_read & vectors_ & ~(moves ? instruction.vectors_written : 0)) != 0;
}

std::optional<Incident> Definedness::store(const x86::Instruction& instruction, uintptr_t address, size_t size) {
  // An exchange stores its register, and what it has loaded goes the other way.
  const bool is_tainted = instruction.effect == Effect::kMoves && instruction.form != Form::kCall &&
                          instruction.mnemonic != ZYDIS_MNEMONIC_XCHG && reads_taint(instruction) &&
                          (instruction.reads & masked_) == 0;
  if (!traced_space.traps(address)) {
    for (size_t at = 0; (is_tainted || has_bytes_) && at < size; ++at)
      is_tainted ? bytes_.insert(address + at) : bytes_.erase(address + at);
    has_bytes_ = has_bytes_ || is_tainted;
    return std::nullopt;
  }
  const std::span<ByteState> states = traced_space.states(address, size);
  const std::optional<Incident> stray = stray_access(Kind::kInvalidWrite, address, states);
  for (ByteState& state : states) {
    if (state != ByteState::kUnallocated) state = is_tainted ? ByteState::kUninitialised : ByteState::kInitialised;
  }
  return stray;
}

bool Definedness::finish(const x86::Instruction& instruction) {
  has_new_origin_ = false;
  if (!is_following()) return false;
  const bool is_tainted = reads_taint(instruction);
  const bool is_masked = instruction.effect == Effect::kMasks || (instruction.reads & masked_) != 0;
  has_loaded_taint_ = false;
  const bool addresses = instruction.memory.size != 0 && instruction.form != Form::kString &&
                         ((bit_of(instruction.memory.base) | bit_of(instruction.memory.index)) & registers_) != 0;
  const bool is_used = addresses || (flags_ && instruction.form == Form::kBranch) ||
                       (is_tainted && instruction.effect == Effect::kComputes);
  if (is_used || --steps_left_ == 0) {
    const bool reports = is_used && may_report_;
    forget();
    return reports;
  }

  // What is only partly overwritten is given the benefit of the doubt.
  const bool passes_on = is_tainted && instruction.effect != Effect::kSetsBits && instruction.form != Form::kString &&
                         instruction.form != Form::kCall;
  const x86::RegisterSet written = instruction.writes & ~bit_of(x86::kRsp);
  registers_ = passes_on ? registers_ | written : registers_ & ~written;
  masked_ = passes_on && is_masked ? masked_ | written : masked_ & ~written;
  vectors_ = passes_on ? vectors_ | instruction.vectors_written : vectors_ & ~instruction.vectors_written;
  if (instruction.flags_written != 0) flags_ = passes_on;
  if (registers_ == 0 && vectors_ == 0 && !flags_ && !has_bytes_) steps_left_ = 0;
  return false;
}

void Definedness::forget() {
  registers_ = masked_ = 0;
  vectors_ = 0;
  flags_ = has_loaded_taint_ = may_report_ = false;
  if (std::exchange(has_bytes_, false)) bytes_ = {};
  steps_left_ = 0;
}

}  // namespace stanch
