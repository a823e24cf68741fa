// Reads the primitive encodings of .eh_frame from memory that the loader has mapped.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <optional>

namespace stanch {

class DwarfReader {
 public:
  /// Whatever would come from beyond `end` reads as zero.
  explicit DwarfReader(const uint8_t* at, const uint8_t* end = nullptr)
      : at_(at),
        left_(end == nullptr ? PTRDIFF_MAX
              : end > at     ? static_cast<uint64_t>(end - at)
                             : 0) {}

  [[nodiscard]] const uint8_t* position() const { return at_; }
  [[nodiscard]] bool has_overrun() const { return has_overrun_; }

  void skip(uint64_t bytes) {
    has_overrun_ = has_overrun_ || bytes > left_;
    at_ += std::min(bytes, left_);
    left_ -= std::min(bytes, left_);
  }

  template <class T>
  T fixed() {
    T value{};
    if (sizeof value <= left_) std::memcpy(&value, at_, sizeof value);
    skip(sizeof value);
    return value;
  }

  uint64_t uleb() { return leb().first; }

  int64_t sleb() {
    const auto [value, bits] = leb();
    return bits < 64 ? static_cast<int64_t>(value << (64 - bits)) >> (64 - bits) : static_cast<int64_t>(value);
  }

  /// A pointer in a DW_EH_PE encoding, absolute or relative to its own place. Indirection is not followed.
  std::optional<uintptr_t> pointer(uint8_t encoding) {
    const auto place = reinterpret_cast<uintptr_t>(at_);
    const std::optional<uint64_t> value = number(encoding & 0x0f);
    constexpr uint8_t kRelativeToPlace = 0x10;
    if (!value || (encoding & 0x70) > kRelativeToPlace) return std::nullopt;
    return *value + ((encoding & 0x70) == kRelativeToPlace ? place : 0);
  }

 private:
  std::pair<uint64_t, unsigned> leb() {
    uint64_t value = 0;
    unsigned bits = 0;
    for (bool more = true; more; bits += 7) {
      const auto byte = fixed<uint8_t>();
      if (bits < 64) value |= uint64_t{byte & 0x7fU} << bits;
      more = (byte & 0x80) != 0;
    }
    return {value, bits};
  }

  std::optional<uint64_t> number(int format) {
    switch (format) {
      case 0x00:
      case 0x04:
      case 0x0c:
        return fixed<uint64_t>();
      case 0x01:
        return uleb();
      case 0x02:
        return fixed<uint16_t>();
      case 0x03:
        return fixed<uint32_t>();
      case 0x09:
        return sleb();
      case 0x0a:
        return fixed<int16_t>();
      case 0x0b:
        return fixed<int32_t>();
      default:
        return std::nullopt;
    }
  }

  const uint8_t* at_;
  uint64_t left_;
  bool has_overrun_ = false;
};

}  // namespace stanch
