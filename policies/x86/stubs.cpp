#include "policies/x86/stubs.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "base/random.h"
#include "base/sys.h"

extern "C" {
#pragma GCC visibility push(hidden)
/// `vectors` is null if the instruction uses none. In stubs.S.
void stanch_run_stub(greg_t* registers, const void* stub, void* vectors, uint64_t features);
void stanch_stub_return();
#pragma GCC visibility pop
}

namespace stanch::x86 {
namespace {

constexpr size_t kMostInstructions = 1 << 15;
constexpr size_t kStubSize = 32;

// These are in the library's own image, so that a stub reaches the scratch operand and its way back in 32 bits.
alignas(kPageSize) constinit std::array<std::array<std::byte, kStubSize>, kMostInstructions> stubs{};
alignas(Instruction) constinit std::array<std::byte, kMostInstructions * sizeof(Instruction)> storage{};
constinit std::array<uint16_t, 2 * kMostInstructions> table{};  ///< Open addressing. Each entry is an index plus one.
constinit size_t used = 0;
constinit uint64_t flushes = 0;
constinit bool stays_writable = false;

Instruction* instructions() { return reinterpret_cast<Instruction*>(storage.data()); }

bool protect(const void* start, size_t size, int protection) {
  const PageRange pages = PageRange::covering(start, size);
  return static_cast<bool>(sys::call(SYS_mprotect, pages.begin, pages.size, protection));
}

template <class T>
void put(std::byte* at, T value) {
  std::memcpy(at, &value, sizeof value);
}

bool make_stub(Instruction& instruction) {
  constexpr std::byte kJump{0xe9};
  constexpr size_t kJumpSize = 5;
  std::byte* stub = stubs[static_cast<size_t>(&instruction - instructions())].data();
  if (!stays_writable && !protect(stub, kStubSize, PROT_READ | PROT_WRITE)) return false;
  std::byte* end = std::copy_n(instruction.redirected.data(), instruction.redirected_length, stub);
  if (instruction.place == Instruction::Place::kRelative)
    put(stub + instruction.place_offset, static_cast<int32_t>(address_of(scratch.data()) - address_of(end)));
  if (instruction.place == Instruction::Place::kAbsolute) put(stub + instruction.place_offset, scratch.data());
  *end = kJump;
  put(end + 1, static_cast<int32_t>(reinterpret_cast<uintptr_t>(stanch_stub_return) - address_of(end + kJumpSize)));
  if (!stays_writable && !protect(stub, kStubSize, PROT_READ | PROT_EXEC)) {
    forget_stubs();  // Its neighbours cannot run either.
    return false;
  }
  instruction.stub = stub;
  return true;
}

}  // namespace

void forget_stubs() {
  for (Instruction& each : std::span(instructions(), stays_writable ? 0 : used)) each.stub = nullptr;
}

uint64_t generation() { return flushes; }

void allow_writable_stubs() {
  stays_writable = protect(stubs.data(), sizeof stubs, PROT_READ | PROT_WRITE | PROT_EXEC);
}

Instruction* fetch(uintptr_t address) {
  size_t place = scramble(address) % table.size();
  while (table[place] != 0 && instructions()[table[place] - 1].address != address) place = (place + 1) % table.size();
  Instruction* known = table[place] != 0 ? &instructions()[table[place] - 1] : nullptr;
  // Code may be rewritten, or unloaded and replaced.
  if (known != nullptr && std::memcmp(known->bytes.data(), pointer_at(address), known->length) == 0) [[likely]] {
    return known;
  }

  const size_t on_page = kPageSize - address % kPageSize;
  if (!sys::is_readable(round_down(address, kPageSize))) return nullptr;
  const size_t size =
      on_page >= Instruction::kLongest || sys::is_readable(address + on_page) ? Instruction::kLongest : on_page;
  if (known == nullptr && used == kMostInstructions) {
    table.fill(0);
    used = 0;
    ++flushes;
    return fetch(address);
  }
  Instruction* instruction = known != nullptr ? known : new (&instructions()[used]) Instruction;
  if (!instruction->decode(address, {pointer_at(address), size})) return nullptr;
  if (known == nullptr) table[place] = static_cast<uint16_t>(++used);
  return instruction;
}

bool run_stub(Instruction& instruction, const Registers& registers) {
  if (instruction.stub == nullptr && !make_stub(instruction)) return false;
  const bool through_rdi = instruction.place == Instruction::Place::kRdi;
  const uint64_t rdi = through_rdi ? std::exchange(registers[kRdi], address_of(scratch.data())) : 0;
  stanch_run_stub(registers.context().gregs, instruction.stub,
                  instruction.uses_vectors ? registers.context().fpregs : nullptr,
                  instruction.uses_vectors ? registers.vector_features() : 0);
  if (through_rdi) registers[kRdi] = rdi;
  return true;
}

}  // namespace stanch::x86
