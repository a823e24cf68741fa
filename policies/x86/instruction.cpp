#include "policies/x86/instruction.h"

#include <algorithm>
#include <bit>
#include <string_view>

#include "policies/x86/zydis.h"

namespace stanch::x86 {
namespace {

using Form = Instruction::Form;
using Operands = std::span<const ZydisDecodedOperand>;

constexpr uint64_t kOtherState = uint64_t{1} << 40;

Register general(ZydisRegister name) {
  const ZydisRegister whole = zydis.RegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, name);
  return whole >= ZYDIS_REGISTER_RAX && whole <= ZYDIS_REGISTER_R15 ? static_cast<Register>(whole - ZYDIS_REGISTER_RAX)
                                                                    : kNoRegister;
}

uint64_t vector_bit(ZydisRegister name) {
  switch (zydis.RegisterGetClass(name)) {
    case ZYDIS_REGCLASS_XMM:
    case ZYDIS_REGCLASS_YMM:
    case ZYDIS_REGCLASS_ZMM:
      return uint64_t{1} << zydis.RegisterGetId(name);
    case ZYDIS_REGCLASS_MASK:
      return uint64_t{1} << (32 + zydis.RegisterGetId(name));
    case ZYDIS_REGCLASS_FLAGS:
    case ZYDIS_REGCLASS_IP:
      return 0;
    default:
      return kOtherState;
  }
}

bool is_any_of(ZydisMnemonic mnemonic, std::initializer_list<ZydisMnemonic> list) {
  return std::ranges::find(list, mnemonic) != list.end();
}

bool name_has(const ZydisDecodedInstruction& decoded, std::initializer_list<std::string_view> parts) {
  const std::string_view name = zydis.MnemonicGetString(decoded.mnemonic);
  return std::ranges::any_of(parts, [&](std::string_view part) { return name.find(part) != std::string_view::npos; });
}

/// Such as xor of a register with itself.
bool ignores_its_inputs(const ZydisDecodedInstruction& decoded, Operands operands) {
  const Operands last =
      operands.first(decoded.operand_count_visible).last(std::min<size_t>(decoded.operand_count_visible, 2));
  return last.size() == 2 && last[0].type == ZYDIS_OPERAND_TYPE_REGISTER &&
         last[1].type == ZYDIS_OPERAND_TYPE_REGISTER && last[0].reg.value == last[1].reg.value && last[0].size >= 32 &&
         decoded.avx.mask.mode <= ZYDIS_MASK_MODE_DISABLED &&
         (decoded.mnemonic == ZYDIS_MNEMONIC_SUB || name_has(decoded, {"xor", "pcmpeq"}));
}

Instruction::Effect effect_of(const ZydisDecodedInstruction& decoded) {
  using enum Instruction::Effect;
  if (name_has(decoded, {"movmsk"}) || decoded.mnemonic == ZYDIS_MNEMONIC_TEST) return kComputes;
  if (name_has(decoded, {"cmov", "set", "shuf", "unpck", "ins", "perm", "alignr", "blend", "movh", "movl"}) ||
      decoded.mnemonic == ZYDIS_MNEMONIC_OR)
    return kSetsBits;
  if (name_has(decoded, {"mov", "push", "stos", "xchg", "broadcast", "extr", "fld", "fst", "cdqe"}) ||
      decoded.mnemonic == ZYDIS_MNEMONIC_POP)
    return kMoves;
  const ZydisInstructionCategory category = decoded.meta.category;
  return category == ZYDIS_CATEGORY_LOGICAL || category == ZYDIS_CATEGORY_SHIFT || category == ZYDIS_CATEGORY_ROTATE
             ? kMasks
             : kComputes;
}

void note_register(Instruction& to, const ZydisDecodedInstruction& decoded, const ZydisDecodedOperand& operand) {
  const bool is_written = (operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0;
  bool is_read = (operand.actions & (ZYDIS_OPERAND_ACTION_MASK_READ | ZYDIS_OPERAND_ACTION_CONDWRITE)) != 0;
  if (const Register name = general(operand.reg.value); name != kNoRegister) {
    to.reads |= is_read || operand.size < 32 ? bit_of(name) : 0;
    to.writes |= is_written ? bit_of(name) : 0;
    if (to.target == kNoRegister && operand.visibility != ZYDIS_OPERAND_VISIBILITY_HIDDEN) to.target = name;
    return;
  }
  const uint64_t bit = vector_bit(operand.reg.value);
  is_read =
      is_read || bit == kOtherState || (decoded.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY && operand.size < 128);
  to.vectors_read |= is_read ? bit : 0;
  to.vectors_written |= is_written ? bit : 0;
}

void note_memory(Instruction& to, const ZydisDecodedInstruction& decoded, const ZydisDecodedOperand& operand) {
  const bool is_relative = operand.mem.base == ZYDIS_REGISTER_RIP;
  const bool is_masked =
      decoded.avx.mask.mode > ZYDIS_MASK_MODE_DISABLED ||
      is_any_of(decoded.mnemonic, {ZYDIS_MNEMONIC_VMASKMOVPS, ZYDIS_MNEMONIC_VMASKMOVPD, ZYDIS_MNEMONIC_VPMASKMOVD,
                                   ZYDIS_MNEMONIC_VPMASKMOVQ, ZYDIS_MNEMONIC_MASKMOVDQU, ZYDIS_MNEMONIC_VMASKMOVDQU});
  const bool is_written = (operand.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0;
  to.memory = {operand.mem.disp.value + (is_relative ? static_cast<int64_t>(to.next()) : 0),
               general(operand.mem.base),
               general(operand.mem.index),
               operand.mem.scale,
               static_cast<uint8_t>(operand.size <= 512 ? operand.size / 8 : 0),
               operand.mem.segment == ZYDIS_REGISTER_FS,
               decoded.address_width == 32,
               (operand.actions & ZYDIS_OPERAND_ACTION_MASK_READ) != 0 && !(is_masked && is_written),
               is_written,
               is_masked,
               operand.mem.base == ZYDIS_REGISTER_NONE && operand.mem.index == ZYDIS_REGISTER_NONE &&
                   operand.mem.segment != ZYDIS_REGISTER_FS};
}

/// Makes a copy whose operand is a bare rip-relative one, or keeps the form that has no ModRM byte.
void redirect(Instruction& to, const ZydisDecodedInstruction& decoded) {
  const bool has_modrm = (decoded.attributes & ZYDIS_ATTRIB_HAS_MODRM) != 0;
  to.place = to.form != Form::kMemory     ? Instruction::Place::kNone
             : !has_modrm                 ? Instruction::Place::kAbsolute
             : decoded.raw.modrm.mod == 3 ? Instruction::Place::kRdi
                                          : Instruction::Place::kRelative;
  const size_t first_immediate = decoded.raw.imm[0].size != 0 ? decoded.raw.imm[0].offset : decoded.length;
  for (size_t at = 0; at < decoded.length; ++at) {
    const auto byte = static_cast<uint8_t>(to.bytes[at]);
    if (to.form == Form::kMemory && at < decoded.raw.prefix_count && (byte == 0x64 || byte == 0x67)) continue;
    if (to.place == Instruction::Place::kAbsolute && at == decoded.raw.disp.offset)
      to.place_offset = to.redirected_length;
    if (to.place != Instruction::Place::kRelative || at != decoded.raw.modrm.offset) {
      to.redirected[to.redirected_length++] = to.bytes[at];
      continue;
    }
    to.redirected[to.redirected_length++] = static_cast<std::byte>((byte & 0x38) | 0x05);
    to.place_offset = to.redirected_length;
    to.redirected_length += sizeof(int32_t);
    at = first_immediate - 1;
  }
}

bool computes_only(const ZydisDecodedInstruction& decoded) {
  constexpr std::array kOthers{
      ZYDIS_CATEGORY_SYSTEM,     ZYDIS_CATEGORY_SYSCALL,    ZYDIS_CATEGORY_SYSRET,   ZYDIS_CATEGORY_INTERRUPT,
      ZYDIS_CATEGORY_IO,         ZYDIS_CATEGORY_IOSTRINGOP, ZYDIS_CATEGORY_RDRAND,   ZYDIS_CATEGORY_RDSEED,
      ZYDIS_CATEGORY_RDPID,      ZYDIS_CATEGORY_RDPRU,      ZYDIS_CATEGORY_RDWRFSGS, ZYDIS_CATEGORY_SEGOP,
      ZYDIS_CATEGORY_XSAVE,      ZYDIS_CATEGORY_XSAVEOPT,   ZYDIS_CATEGORY_PKU,      ZYDIS_CATEGORY_WAITPKG,
      ZYDIS_CATEGORY_AMX_TILE,   ZYDIS_CATEGORY_CET,        ZYDIS_CATEGORY_VTX,      ZYDIS_CATEGORY_MPX,
      ZYDIS_CATEGORY_CLFLUSHOPT, ZYDIS_CATEGORY_CLWB,       ZYDIS_CATEGORY_CLZERO,   ZYDIS_CATEGORY_MISC};
  return (decoded.attributes & ZYDIS_ATTRIB_IS_PRIVILEGED) == 0 && decoded.mnemonic != ZYDIS_MNEMONIC_LDMXCSR &&
         (decoded.mnemonic == ZYDIS_MNEMONIC_LEA || std::ranges::find(kOthers, decoded.meta.category) == kOthers.end());
}

/// The forms that use the stack or change rip.
Form control_form(const ZydisDecodedInstruction& decoded) {
  if (decoded.operand_width != 64 || decoded.meta.branch_type == ZYDIS_BRANCH_TYPE_FAR) return Form::kUnsupported;
  switch (decoded.mnemonic) {
    case ZYDIS_MNEMONIC_PUSH:
      return Form::kPush;
    case ZYDIS_MNEMONIC_POP:
      return Form::kPop;
    case ZYDIS_MNEMONIC_LEAVE:
      return Form::kLeave;
    case ZYDIS_MNEMONIC_CALL:
      return Form::kCall;
    case ZYDIS_MNEMONIC_RET:
      return Form::kReturn;
    case ZYDIS_MNEMONIC_JMP:
      return Form::kJump;
    default:
      const bool is_plain_branch = decoded.meta.category == ZYDIS_CATEGORY_COND_BR &&
                                   (decoded.opcode & 0xf0) == (decoded.opcode_map == ZYDIS_OPCODE_MAP_0F ? 0x80 : 0x70);
      return is_plain_branch ? Form::kBranch : Form::kUnsupported;
  }
}

Form scatter_form(Instruction& to, const ZydisDecodedInstruction& decoded, Operands operands) {
  if (decoded.meta.category != ZYDIS_CATEGORY_SCATTER || decoded.operand_count_visible != 3) return Form::kUnsupported;
  to.index_size = (decoded.opcode & 1) != 0 ? 8 : 4;
  to.memory.size = decoded.raw.evex.W != 0 ? 8 : 4;
  to.memory.index = static_cast<Register>(zydis.RegisterGetId(operands[0].mem.index));
  to.lanes = static_cast<uint8_t>(decoded.avx.vector_length / 8 / std::max(to.index_size, to.memory.size));
  to.condition = decoded.raw.evex.aaa;
  to.target = static_cast<Register>(zydis.RegisterGetId(operands[2].reg.value));
  return Form::kScatter;
}

Form form_of(Instruction& to, const ZydisDecodedInstruction& decoded, Operands operands) {
  constexpr std::array kHints{ZYDIS_CATEGORY_NOP, ZYDIS_CATEGORY_WIDENOP, ZYDIS_CATEGORY_PREFETCH};
  if (std::ranges::find(kHints, decoded.meta.category) != kHints.end() || decoded.mnemonic == ZYDIS_MNEMONIC_ENDBR64)
    return Form::kNothing;

  size_t in_memory = 0;
  bool controls = false;
  for (const ZydisDecodedOperand& operand : operands) {
    if (operand.type == ZYDIS_OPERAND_TYPE_REGISTER) {
      if (zydis.RegisterGetClass(operand.reg.value) == ZYDIS_REGCLASS_SEGMENT) return Form::kUnsupported;
      controls = controls || operand.reg.value == ZYDIS_REGISTER_RIP;
      note_register(to, decoded, operand);
    } else if (operand.type == ZYDIS_OPERAND_TYPE_IMMEDIATE) {
      to.immediate = operand.imm.value.s + (operand.imm.is_relative != 0 ? static_cast<int64_t>(to.next()) : 0);
    } else if (operand.type != ZYDIS_OPERAND_TYPE_MEMORY || operand.mem.segment == ZYDIS_REGISTER_GS) {
      return Form::kUnsupported;
    } else if (operand.visibility == ZYDIS_OPERAND_VISIBILITY_HIDDEN && operand.mem.segment == ZYDIS_REGISTER_SS) {
      controls = true;
    } else {
      note_memory(to, decoded, operand);
      if (operand.mem.type == ZYDIS_MEMOP_TYPE_VSIB) return scatter_form(to, decoded, operands);
      in_memory += operand.mem.type == ZYDIS_MEMOP_TYPE_MEM ? 1 : 0;
    }
  }
  if (controls)
    return decoded.mnemonic == ZYDIS_MNEMONIC_POP && in_memory != 0 ? Form::kUnsupported : control_form(decoded);
  if (!computes_only(decoded)) return Form::kUnsupported;
  if (decoded.meta.category == ZYDIS_CATEGORY_STRINGOP)
    return to.memory.is_32_bit || (decoded.attributes & ZYDIS_ATTRIB_HAS_SEGMENT_FS) != 0 ? Form::kUnsupported
                                                                                          : Form::kString;
  if (decoded.mnemonic == ZYDIS_MNEMONIC_LEA) {
    to.reads |= bit_of(to.memory.base) | bit_of(to.memory.index);
    to.memory.size = 0;
    if (operands[1].mem.base != ZYDIS_REGISTER_RIP && operands[1].mem.base != ZYDIS_REGISTER_EIP)
      return Form::kRegisters;
    return decoded.operand_width == 64 && decoded.address_width == 64 ? Form::kAddress : Form::kUnsupported;
  }
  if (in_memory == 0) return Form::kRegisters;
  const bool has_odd_offset = (decoded.attributes & ZYDIS_ATTRIB_HAS_MODRM) == 0 && decoded.raw.disp.size != 64;
  return in_memory == 1 && to.memory.size != 0 && !has_odd_offset ? Form::kMemory : Form::kUnsupported;
}

}  // namespace

bool Instruction::decode(uintptr_t at, std::span<const std::byte> code) {
  if (!zydis) return false;
  ZydisDecoder decoder;
  ZydisDecodedInstruction decoded;
  std::array<ZydisDecodedOperand, ZYDIS_MAX_OPERAND_COUNT> storage;
  zydis.DecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
  if (ZYAN_FAILED(zydis.DecoderDecodeFull(&decoder, code.data(), code.size(), &decoded, storage.data()))) return false;
  const Operands operands(storage.data(), decoded.operand_count);

  *this = {};
  address = at;
  length = decoded.length;
  std::copy_n(code.begin(), length, bytes.begin());
  mnemonic = decoded.mnemonic;
  operand_size = decoded.operand_width / 8;
  condition = decoded.opcode & 0x0f;
  form = form_of(*this, decoded, operands);
  effect = effect_of(decoded);
  if (ignores_its_inputs(decoded, operands)) vectors_read = reads = 0;
  repeats = (decoded.attributes & (ZYDIS_ATTRIB_HAS_REP | ZYDIS_ATTRIB_HAS_REPE | ZYDIS_ATTRIB_HAS_REPNE)) != 0;
  repeats_while_equal = (decoded.attributes & ZYDIS_ATTRIB_HAS_REPE) != 0;
  is_atomic =
      (decoded.attributes & ZYDIS_ATTRIB_HAS_LOCK) != 0 || (mnemonic == ZYDIS_MNEMONIC_XCHG && form == Form::kMemory);
  uses_vectors = (vectors_read | vectors_written) != 0 || decoded.meta.category == ZYDIS_CATEGORY_X87_ALU ||
                 is_any_of(mnemonic, {ZYDIS_MNEMONIC_VZEROUPPER, ZYDIS_MNEMONIC_VZEROALL, ZYDIS_MNEMONIC_EMMS,
                                      ZYDIS_MNEMONIC_STMXCSR, ZYDIS_MNEMONIC_VSTMXCSR});
  if (const ZydisAccessedFlags* accessed = decoded.cpu_flags) {
    flags_written = static_cast<uint16_t>(accessed->modified | accessed->set_0 | accessed->set_1 | accessed->undefined);
    // A shift or a repeat with a count of zero leaves the flags alone.
    const bool may_keep =
        repeats || ((decoded.meta.category == ZYDIS_CATEGORY_SHIFT || decoded.meta.category == ZYDIS_CATEGORY_ROTATE) &&
                    immediate == 0);
    flags_read = static_cast<uint16_t>(accessed->tested | (may_keep ? flags_written : 0));
  }
  if (form == Form::kMemory || form == Form::kRegisters) redirect(*this, decoded);
  if (redirected_length > kLongest) form = Form::kUnsupported;
  return true;
}

uintptr_t Instruction::operand_address(const Registers& registers) const {
  auto sum = static_cast<uintptr_t>(memory.displacement);
  if (memory.base != kNoRegister) sum += registers[memory.base];
  if (memory.index != kNoRegister && form != Form::kScatter) sum += registers[memory.index] * memory.scale;
  if (tests_a_bit() && target != kNoRegister) {
    const int unused_bits = 64 - 8 * memory.size;
    const int64_t bit = static_cast<int64_t>(registers[target] << unused_bits) >> unused_bits;
    sum += static_cast<uintptr_t>(bit >> std::countr_zero(8U * memory.size)) * memory.size;
  }
  if (memory.is_32_bit) sum = static_cast<uint32_t>(sum);
  return sum + (memory.is_thread_local ? reinterpret_cast<uintptr_t>(__builtin_thread_pointer()) : 0);
}

}  // namespace stanch::x86
