#include "policies/emulator/faulting.h"

#include <cstring>

#include "policies/arm64/access.h"
#include "policies/emulator/page_rights.h"

namespace stanch::emulator {
namespace {

using arm64::Access;
using arm64::kRegister31;

constexpr size_t kLargestAccess = 256;

std::optional<Access> access_at(const mcontext_t& context) {
  if (context.pc % 4 != 0 || !sys::is_readable(round_down(context.pc, 8))) return std::nullopt;
  std::array<uint64_t, 31> general{};
  std::ranges::copy(context.regs, general.begin());
  return arm64::decode(*reinterpret_cast<const uint32_t*>(context.pc), general);
}

auto& base_of(mcontext_t& context, const Access& access) {
  return access.base == kRegister31 ? context.sp : context.regs[access.base];
}

/// The processor ignores an address's highest byte.
PageRange bytes_of(mcontext_t& context, const Access& access) {
  const uintptr_t address = (base_of(context, access) + static_cast<uint64_t>(access.offset)) << 8 >> 8;
  if (access.kind != Access::Kind::kZeroing) return {pointer_at(address), size_t{access.count} * access.size};
  uint64_t description = 0;
  asm("mrs %0, dczid_el0" : "=r"(description));
  const size_t block = size_t{4} << (description & 15);
  return {pointer_at(round_down(address, block)), block};
}

bool follows_constant(uintptr_t address, uint8_t base) {
  std::array<uint32_t, 6> earlier{};
  if (!sys::is_readable(address - sizeof earlier)) return false;
  std::memcpy(earlier.data(), pointer_at(address - sizeof earlier), sizeof earlier);
  return arm64::sets_constant(earlier, base);
}

void set_register(mcontext_t& context, fpsimd_context& vectors, const Access& access, uint8_t name,
                  const std::byte* bytes) {
  __uint128_t value = 0;
  std::memcpy(&value, bytes, access.size);
  if (access.is_vector) return void(vectors.vregs[name] = value);
  const int spare_bits = 64 - 8 * access.size;
  auto word = static_cast<uint64_t>(value);
  if (access.signed_to != 0) word = static_cast<uint64_t>(static_cast<int64_t>(word << spare_bits) >> spare_bits);
  if (name != kRegister31) context.regs[name] = access.signed_to == 4 ? static_cast<uint32_t>(word) : word;
}

}  // namespace

void load() {}
const char* missing_library() { return nullptr; }
void forget_instructions() {}

std::optional<Faulting> Faulting::at(mcontext_t& context) {
  const std::optional<Access> access = access_at(context);
  if (!access) return std::nullopt;
  constexpr uintptr_t kBelowStackPointer = 64 * kKiB;
  const PageRange bytes = bytes_of(context, *access);
  const bool is_store = access->kind != Access::Kind::kLoad;
  return Faulting{.context = &context,
                  .address = context.pc,
                  .length = 4,
                  .operand_size = static_cast<uint8_t>(std::min<size_t>(bytes.size, UINT8_MAX)),
                  .is_store = is_store,
                  .overflows_stack = access->base == kRegister31 || !PageRights().can_write(context.sp) ||
                                     context.sp - address_of(bytes.begin) < kBelowStackPointer,
                  .crashes_on_purpose = is_store && follows_constant(context.pc, access->base)};
}

bool Faulting::carry_out(Memory& memory) const {
  const std::optional<Access> access = access_at(*context);
  auto* vectors = cpu::find_record<fpsimd_context>(*context, FPSIMD_MAGIC);
  const PageRange target = access ? bytes_of(*context, *access) : PageRange{};
  if (!access || vectors == nullptr || target.size > kLargestAccess) return false;
  std::array<std::byte, kLargestAccess> storage{};
  const std::span bytes = std::span(storage).first(target.size);
  const bool updates = access->kind == Access::Kind::kUpdate;
  if (access->kind == Access::Kind::kLoad || updates) {
    // An atomic operand is aligned, so all of it is invalid, and what would be written to it does not matter.
    if (!memory.read(address_of(target.begin), bytes, updates ? Memory::Purpose::kUpdate : Memory::Purpose::kValue))
      return false;
    if (updates && memory.drop_run(address_of(target.begin), target.size) != target.size) return false;
    for (size_t index = 0; index < access->count; ++index)
      set_register(*context, *vectors, *access, access->registers[index], &bytes[index * access->size]);
  } else {
    for (size_t index = 0; index < access->count; ++index) {
      const uint8_t name = access->registers[index];
      const __uint128_t value = access->is_vector     ? vectors->vregs[name]
                                : name != kRegister31 ? context->regs[name]
                                                      : 0;
      std::memcpy(&bytes[index * access->size], &value, access->size);
    }
    memory.write(address_of(target.begin), bytes);
  }
  base_of(*context, *access) += static_cast<uint64_t>(access->writeback.value_or(0));
  context->pc += length;
  return true;
}

}  // namespace stanch::emulator
