#pragma once

#include <emmintrin.h>

#include <cstddef>
#include <cstdint>

namespace stanch::cpu {

/// Looks at eight 16-bit numbers, each doubled. Bit 2N is set if the Nth lies from `lowest` to `lowest + width`.
inline unsigned doubled_in_range(const std::byte* numbers, uint16_t lowest, uint16_t width) {
  const __m128i doubled = _mm_slli_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(numbers)), 1);
  const __m128i excess = _mm_subs_epu16(_mm_sub_epi16(doubled, _mm_set1_epi16(static_cast<int16_t>(lowest))),
                                        _mm_set1_epi16(static_cast<int16_t>(width)));
  return static_cast<unsigned>(_mm_movemask_epi8(_mm_cmpeq_epi16(excess, _mm_setzero_si128()))) & 0x5555;
}

}  // namespace stanch::cpu
