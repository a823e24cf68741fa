#include "policies/x86/registers.h"

#include <cpuid.h>

#include <cstring>

namespace stanch::x86 {
namespace {

constexpr size_t kLegacySize = 512;
constexpr size_t kFirstXmm = 160;

// The numbers of xsave's components.
constexpr unsigned kSse = 1;
constexpr unsigned kUpperYmm = 2;
constexpr unsigned kMasks = 5;
constexpr unsigned kUpperZmm = 6;
constexpr unsigned kHighRegisters = 7;

/// What the kernel adds in the unused end of the legacy area.
struct KernelNote {
  uint32_t magic;
  uint32_t extended_size;
  uint64_t features;
  uint32_t size;
};

const KernelNote* note_in(const void* state) {
  const auto* note = reinterpret_cast<const KernelNote*>(static_cast<const std::byte*>(state) + 464);
  return note->magic == 0x46505853 ? note : nullptr;
}

size_t offset_of(unsigned component) {
  static constinit std::array<unsigned, kHighRegisters + 1> offsets{0, kFirstXmm};
  unsigned unused = 0;
  if (offsets[component] == 0) __get_cpuid_count(0xd, component, &unused, &offsets[component], &unused, &unused);
  return offsets[component];
}

}  // namespace

std::span<std::byte> Registers::vector_state() const {
  const KernelNote* note = note_in(context_.fpregs);
  return {reinterpret_cast<std::byte*>(context_.fpregs), note != nullptr ? note->size : kLegacySize};
}

uint64_t Registers::vector_features() const {
  const KernelNote* note = note_in(context_.fpregs);
  return note != nullptr ? note->features & 0xff : 0;
}

/// Null if it is in its initial state, which is all zeros and is not written out.
std::byte* Registers::component(unsigned number) const {
  uint64_t in_use = 1 << kSse;
  if (vector_features() != 0) std::memcpy(&in_use, &vector_state()[kLegacySize], sizeof in_use);
  return (in_use >> number & 1) != 0 ? &vector_state()[offset_of(number)] : nullptr;
}

std::array<std::byte, 64> Registers::vector(size_t number) const {
  std::array<std::byte, 64> bytes{};
  const auto copy = [&](unsigned from, size_t offset, size_t size) {
    if (const std::byte* part = component(from)) std::memcpy(&bytes[offset], part + number % 16 * size, size);
  };
  if (number >= 16) {
    copy(kHighRegisters, 0, 64);
  } else {
    copy(kSse, 0, 16);
    copy(kUpperYmm, 16, 16);
    copy(kUpperZmm, 32, 32);
  }
  return bytes;
}

uint64_t* Registers::mask(size_t number) const {
  std::byte* masks = component(kMasks);
  return masks != nullptr ? reinterpret_cast<uint64_t*>(masks) + number : nullptr;
}

}  // namespace stanch::x86
