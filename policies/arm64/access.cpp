#include "policies/arm64/access.h"

namespace stanch::arm64 {
namespace {

using Kind = Access::Kind;

struct Fields {
  uint32_t word;

  [[nodiscard]] uint8_t at(int lowest, int width = 1) const {
    return static_cast<uint8_t>(word >> lowest & ((1U << width) - 1));
  }
  [[nodiscard]] int64_t signed_at(int lowest, int width) const {
    return static_cast<int32_t>(word << (32 - lowest - width)) >> (32 - width);
  }
  [[nodiscard]] bool is(uint32_t mask, uint32_t value) const { return (word & mask) == value; }
  [[nodiscard]] Access access(Kind kind, int size_log) const {
    return {.kind = kind,
            .base = at(5, 5),
            .size = static_cast<uint8_t>(1 << size_log),
            .registers = {at(0, 5), at(10, 5)},
            .is_vector = at(26) != 0};
  }
  [[nodiscard]] Kind direction() const { return at(22) != 0 ? Kind::kLoad : Kind::kStore; }
};

uint64_t value_of(uint8_t name, const std::array<uint64_t, 31>& general) {
  return name == kRegister31 ? 0 : general[name];
}

/// Mode 1 adds the offset afterwards, and mode 3 before as well.
void index_by(Access& access, int64_t offset, uint8_t mode) {
  access.offset = mode == 1 ? 0 : offset;
  if (mode % 2 == 1) access.writeback = offset;
}

std::optional<Access> decode_single(Fields fields, const std::array<uint64_t, 31>& general) {
  const bool is_vector = fields.at(26) != 0;
  const uint8_t operation = fields.at(22, 2);
  const int size_log = is_vector && operation >= 2 ? 4 : fields.at(30, 2);
  const bool has_register = fields.at(24) == 0 && fields.at(21) != 0;
  if (has_register && fields.at(10, 2) == 0) {
    constexpr uint8_t kLoadAcquire = 12;
    const uint8_t atomic = fields.at(12, 4);
    if (is_vector || (atomic > 8 && atomic != kLoadAcquire)) return std::nullopt;
    return fields.access(atomic == kLoadAcquire ? Kind::kLoad : Kind::kUpdate, size_log);
  }
  Access access = fields.access(is_vector || operation < 2 ? fields.direction() : Kind::kLoad, size_log);
  if (!is_vector && operation >= 2) access.signed_to = operation == 2 ? 8 : 4;
  if (access.signed_to != 0 && access.size >= access.signed_to) return std::nullopt;  // It is a prefetch.
  if (fields.at(24) != 0) {
    access.offset = int64_t{fields.word >> 10 & 0xfff} << size_log;
  } else if (!has_register) {
    index_by(access, fields.signed_at(12, 9), fields.at(10, 2));
  } else {
    if (fields.at(10, 2) != 2) return std::nullopt;
    const uint64_t index = value_of(fields.at(16, 5), general);
    const uint64_t extended = fields.at(13) != 0   ? index
                              : fields.at(15) != 0 ? static_cast<uint64_t>(static_cast<int32_t>(index))
                                                   : static_cast<uint32_t>(index);
    access.offset = static_cast<int64_t>(extended << (fields.at(12) != 0 ? size_log : 0));
  }
  return access;
}

std::optional<Access> decode_pair(Fields fields) {
  const uint8_t width = fields.at(30, 2);
  const bool is_vector = fields.at(26) != 0;
  const bool extends_sign = !is_vector && width == 1;
  if (width == 3 || (extends_sign && fields.direction() == Kind::kStore)) return std::nullopt;
  Access access = fields.access(fields.direction(), 2 + (is_vector ? width : width / 2));
  access.count = 2;
  access.signed_to = extends_sign ? 8 : 0;
  index_by(access, fields.signed_at(15, 7) * access.size, fields.at(23, 2));
  return access;
}

/// The ordered ones, and compare-and-swap. An exclusive store can fail without a fault, so its loop might never end.
std::optional<Access> decode_ordered(Fields fields) {
  if (fields.at(23) == 0) return std::nullopt;
  if (fields.at(21) == 0) return fields.access(fields.direction(), fields.at(30, 2));
  Access access = fields.access(Kind::kUpdate, fields.at(30, 2));
  access.registers[0] = fields.at(16, 5);
  return access;
}

/// ld1 and st1, of whole registers.
std::optional<Access> decode_vectors(Fields fields, const std::array<uint64_t, 31>& general) {
  constexpr std::array<uint8_t, 16> kCounts{0, 0, 4, 0, 0, 0, 3, 1, 0, 0, 2};
  Access access = fields.access(fields.direction(), 3 + fields.at(30));
  access.count = kCounts[fields.at(12, 4)];
  if (access.count == 0) return std::nullopt;
  for (uint8_t index = 1; index < access.count; ++index) access.registers[index] = (access.registers[0] + index) % 32;
  const uint8_t step = fields.at(16, 5);
  if (fields.at(23) != 0)
    access.writeback = step == kRegister31 ? int64_t{access.count} * access.size : static_cast<int64_t>(general[step]);
  return access;
}

}  // namespace

std::optional<Access> decode(uint32_t instruction, const std::array<uint64_t, 31>& general) {
  const Fields fields{instruction};
  if (fields.is(0x3a000000, 0x38000000)) return decode_single(fields, general);
  if (fields.is(0x3a000000, 0x28000000)) return decode_pair(fields);
  if (fields.is(0x3f000000, 0x08000000)) return decode_ordered(fields);
  if (fields.is(0xbf200000, 0x0c000000)) return decode_vectors(fields, general);
  if (fields.is(0xffffffe0, 0xd50b7420)) return Access{.kind = Kind::kZeroing, .base = fields.at(0, 5)};
  return std::nullopt;
}

bool sets_constant(const std::array<uint32_t, 6>& earlier, uint8_t name) {
  for (size_t index = earlier.size(); index-- > 0;) {
    const Fields fields{earlier[index]};
    const bool moves_constant = fields.is(0x1f800000, 0x12800000);
    const bool copies_zero = fields.is(0x7fffffe0, 0x2a1f03e0);
    const bool keeps_other_bits = moves_constant && fields.at(29, 2) == 3;
    if (fields.is(0x1c000000, 0x14000000)) return false;  // It branches.
    if (fields.at(0, 5) == name && !keeps_other_bits) return moves_constant || copies_zero;
  }
  return false;
}

}  // namespace stanch::arm64
