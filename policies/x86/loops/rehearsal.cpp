#include "policies/x86/loops/rehearsal.h"

namespace stanch::oblivious {

using Form = x86::Instruction::Form;

Rehearsal::Rehearsal(const x86::Registers& start) : context_(start.context()) {
  vector_state_.append(start.vector_state());
  context_.fpregs = reinterpret_cast<fpregset_t>(vector_state_.begin());
}

Rehearsal::Outcome Rehearsal::step(Move& move, std::optional<uint64_t> forced) {
  if (!rights_.can_read(registers_.rip())) return Outcome::kFaulted;
  x86::Instruction* instruction = x86::fetch(registers_.rip());
  if (instruction == nullptr || instruction->is_atomic || instruction->form == Form::kString ||
      instruction->form == Form::kScatter || x86::generation() != generation_ || stores_.failed() ||
      vector_state_.failed()) {
    return Outcome::kStopped;
  }
  move_ = {instruction};
  forced_ = forced;
  if (!emulate(*instruction, registers_, *this)) return faulted_ ? Outcome::kFaulted : Outcome::kStopped;
  move = move_;
  deepest_ = std::min(deepest_, registers_[x86::kRsp]);
  return Outcome::kMoved;
}

std::byte Rehearsal::byte_at(uintptr_t address) const {
  const std::byte* stored = stores_.find(address);
  return stored != nullptr ? *stored : *pointer_at(address);
}

bool Rehearsal::read(uintptr_t address, std::span<std::byte> into, Purpose /*purpose*/) {
  faulted_ = !rights_.can_read(address, into.size());
  if (faulted_) return false;
  for (size_t at = 0; at < into.size(); ++at) into[at] = byte_at(address + at);
  const size_t size = std::min(into.size(), sizeof move_.value);
  if (forced_) std::memcpy(into.data(), &*forced_, size);
  move_.read_address = address;
  std::memcpy(&move_.value, into.data(), size);
  return true;
}

bool Rehearsal::may_write(uintptr_t address, size_t size) {
  faulted_ = !rights_.can_write(address, size);
  move_.written_address = address;
  return !faulted_;
}

void Rehearsal::write(uintptr_t address, std::span<const std::byte> bytes) {
  for (size_t at = 0; at < bytes.size(); ++at) stores_.insert(address + at, bytes[at]);
}

bool Rehearsal::commit(const x86::Registers& to) {
  // The signal's own frame lies below the thread's red zone, so any deeper frame must have returned first.
  constexpr size_t kRedZone = 128;
  constexpr int kMostMoves = 10'000;
  Move move;
  for (int moves = 0; registers_[x86::kRsp] < to[x86::kRsp]; ++moves) {
    if (moves == kMostMoves || step(move) != Outcome::kMoved) return false;
  }
  if (stores_.failed()) return false;
  stores_.for_each([&](uintptr_t address, std::byte value) {
    if (address < deepest_ - kRedZone || address >= to[x86::kRsp] - kRedZone) *pointer_at(address) = value;
  });
  std::copy_n(context_.gregs, REG_EFL + 1, to.context().gregs);
  std::ranges::copy(vector_state_, to.vector_state().begin());
  return true;
}

}  // namespace stanch::oblivious
