// The emulator against the processor: each random instruction is run by both, from the same registers and memory.
#include <doctest/doctest.h>
#include <sys/mman.h>

#include <algorithm>
#include <csignal>
#include <cstring>
#include <string>
#include <vector>

#include "base/random.h"
#include "policies/x86/emulate.h"
#include "policies/x86/zydis.h"

namespace stanch::x86 {
namespace {

using Bytes = std::vector<uint8_t>;
using General = std::array<greg_t, REG_EFL + 1>;
using Area = std::array<std::byte, 2048>;

constexpr size_t kTrials = 3000;
constexpr size_t kCodeSlot = 64;
constexpr greg_t kStatusFlags = 0x8d5;

/// The processor works on `real`. The emulator is given the same addresses, which this turns into `copy`.
struct Trial final : Memory {
  alignas(64) Area real{};
  Area copy{};
  General start{};
  General interrupted{};
  General by_processor{};
  General by_emulator{};
  bool was_emulated = false;

  std::byte* in_copy(uintptr_t address) { return &copy.at(address - reinterpret_cast<uintptr_t>(real.data())); }
  bool read(uintptr_t address, std::span<std::byte> into, Purpose /*purpose*/) override {
    std::copy_n(in_copy(address), into.size(), into.begin());
    return true;
  }
  void write(uintptr_t address, std::span<const std::byte> bytes) override {
    std::ranges::copy(bytes, in_copy(address));
  }
} trial;

void emulate_then_jump(int /*signal*/, siginfo_t* /*info*/, void* context) {
  mcontext_t& machine = static_cast<ucontext_t*>(context)->uc_mcontext;
  std::copy_n(machine.gregs, trial.interrupted.size(), trial.interrupted.begin());
  std::ranges::copy(trial.start, machine.gregs);
  mcontext_t emulated = machine;
  if (!zydis) zydis.load();
  Instruction* instruction = fetch(trial.start[REG_RIP]);
  trial.was_emulated = instruction != nullptr;
  // A repeated string instruction may be done in parts.
  while (trial.was_emulated && emulated.gregs[REG_RIP] == trial.start[REG_RIP])
    trial.was_emulated = emulate(*instruction, Registers(emulated), trial);
  std::copy_n(emulated.gregs, trial.by_emulator.size(), trial.by_emulator.begin());
}

void come_back(int /*signal*/, siginfo_t* /*info*/, void* context) {
  mcontext_t& machine = static_cast<ucontext_t*>(context)->uc_mcontext;
  std::copy_n(machine.gregs, trial.by_processor.size(), trial.by_processor.begin());
  --trial.by_processor[REG_RIP];  // Back over the int3.
  std::ranges::copy(trial.interrupted, machine.gregs);
}

Bytes random_instruction(Random& random) {
  const auto pick = [&](std::initializer_list<Bytes> choices) { return choices.begin()[random.below(choices.size())]; };
  const auto byte = [&](unsigned base, unsigned range) { return static_cast<uint8_t>(base + random.below(range)); };
  Bytes code;
  const auto add = [&](const Bytes& more) { code.insert(code.end(), more.begin(), more.end()); };
  const uint64_t kind = random.below(8);
  if (kind == 0) {  // push, pop, push [rbx+n], call, jmp, jcc, ret, leave
    return pick({{byte(0x50, 8)},
                 {byte(0x58, 8)},
                 {0xff, 0x73, byte(0, 256)},
                 {0xe8, byte(1, 30), 0, 0, 0},
                 {0xeb, byte(1, 30)},
                 {byte(0x70, 16), byte(1, 30)},
                 {0xc3},
                 {0xc9}});
  }
  if (kind == 1) {  // movs, cmps, stos and scas, with or without rep
    add(pick({{}, {0xf3}, {0xf3, 0x48}, {0x66, 0xf3}}));
    add(pick({{byte(0xa4, 4)}, {byte(0xaa, 2)}, {byte(0xae, 2)}}));
    return code;
  }
  // Arithmetic, test, xchg, mov, imul, movzx, movsx, cmpxchg, xadd and cmov, on [rbx+n] or [rbx+rcx*scale+n].
  add(pick({{}, {0x66}, {0x48}, {0x4c}}));
  add(pick({{static_cast<uint8_t>(byte(0, 8) * 8 + byte(0, 4))},
            {byte(0x84, 8)},
            {0x0f, 0xaf},
            {0x0f, byte(0xb6, 2)},
            {0x0f, byte(0xbe, 2)},
            {0x0f, byte(0xb0, 2)},
            {0x0f, byte(0xc0, 2)},
            {0x0f, byte(0x40, 16)}}));
  const unsigned operand = byte(0, 8) << 3U;
  add(pick({{static_cast<uint8_t>(0x43 | operand)},
            {static_cast<uint8_t>(0x44 | operand), static_cast<uint8_t>(byte(0, 4) << 6 | 0x0b)}}));
  add({byte(0, 256)});
  return code;
}

void randomise(Random& random, const uint8_t* code) {
  for (std::byte& byte : trial.real) byte = static_cast<std::byte>(random.below(3) == 0 ? random.below(256) : 0);
  for (greg_t& value : trial.start) value = static_cast<greg_t>(random.below(UINT64_MAX) >> random.below(64));
  for (const int name : {REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI})
    trial.start[name] = reinterpret_cast<greg_t>(&trial.real[768 + random.below(512)]);
  trial.start[REG_RCX] = static_cast<greg_t>(random.below(40));
  trial.start[REG_RIP] = reinterpret_cast<greg_t>(code);
  trial.start[REG_EFL] = 0x202 | (static_cast<greg_t>(random.below(4096)) & (kStatusFlags | greg_t{kDirectionFlag}));
  const uint8_t* return_address = code + kCodeSlot - 1;
  std::memcpy(reinterpret_cast<void*>(trial.start[REG_RSP]), &return_address, sizeof return_address);
  trial.copy = trial.real;
}

TEST_CASE("emulator: leaves registers, flags and memory as the processor does") {
  static std::array<std::byte, 256 * 1024UL> signal_stack;
  // An instruction may leave rsp pointing into that stack. SS_AUTODISARM makes the kernel start from its top
  // regardless.
  constexpr int kAutoDisarm = INT32_MIN;
  const stack_t stack{signal_stack.data(), kAutoDisarm, signal_stack.size()};
  REQUIRE(sigaltstack(&stack, nullptr) == 0);
  for (const auto& [number, handler] : {std::pair{SIGUSR1, &emulate_then_jump}, {SIGTRAP, &come_back}}) {
    struct sigaction action {};
    action.sa_sigaction = handler;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK;
    REQUIRE(sigaction(number, &action, nullptr) == 0);
  }
  auto* all_code = static_cast<uint8_t*>(
      mmap(nullptr, kTrials * kCodeSlot, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  REQUIRE(all_code != MAP_FAILED);
  std::fill_n(all_code, kTrials * kCodeSlot, 0xcc);

  Random random{1};
  size_t emulated = 0;
  for (size_t index = 0; index < kTrials; ++index) {
    const Bytes code = random_instruction(random);
    std::ranges::copy(code, all_code + index * kCodeSlot);
    randomise(random, all_code + index * kCodeSlot);
    REQUIRE(raise(SIGUSR1) == 0);
    if (!trial.was_emulated) continue;
    ++emulated;
    std::string text;
    for (const uint8_t byte : code) text += std::to_string(byte) + ' ';
    INFO("instruction ", index, ", in decimal: ", text);
    for (General* result : {&trial.by_processor, &trial.by_emulator}) (*result)[REG_EFL] &= kStatusFlags;
    REQUIRE(trial.by_emulator == trial.by_processor);
    REQUIRE(trial.copy == trial.real);
  }
  CHECK(emulated > kTrials * 9 / 10);
}

}  // namespace
}  // namespace stanch::x86
