// cpu/x86_64/vectors.h says what this does.
#pragma once

#include <arm_neon.h>

#include <cstddef>
#include <cstdint>

namespace stanch::cpu {

inline unsigned doubled_in_range(const std::byte* numbers, uint16_t lowest, uint16_t width) {
  const uint16x8_t doubled = vshlq_n_u16(vreinterpretq_u16_u8(vld1q_u8(reinterpret_cast<const uint8_t*>(numbers))), 1);
  const uint16x8_t is_within = vcleq_u16(vsubq_u16(doubled, vdupq_n_u16(lowest)), vdupq_n_u16(width));
  return vaddvq_u16(vandq_u16(is_within, uint16x8_t{1, 1 << 2, 1 << 4, 1 << 6, 1 << 8, 1 << 10, 1 << 12, 1 << 14}));
}

}  // namespace stanch::cpu
