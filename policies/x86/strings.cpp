#include "policies/x86/strings.h"

#include <algorithm>
#include <bit>
#include <cstring>

#include "base/pages.h"

namespace stanch::x86 {
namespace {

constexpr uint64_t kZeroFlag = 1 << 6;
constexpr uint64_t kArithmeticFlags = 0x8d5;

/// The flags of `left - right`, in `size` bytes.
uint64_t flags_of_comparison(uint64_t left, uint64_t right, size_t size) {
  const size_t sign = 8 * size - 1;
  const uint64_t difference = (left - right) & ~uint64_t{0} >> (63 - sign);
  const uint64_t overflow = ((left ^ right) & (left ^ difference)) >> sign & 1;
  return (left < right ? 1 : 0) | (std::popcount(difference & 0xff) % 2 == 0 ? 4 : 0) |
         ((left ^ right ^ difference) & 0x10) | (difference == 0 ? kZeroFlag : 0) | difference >> sign << 7 |
         overflow << 11;
}

class StringOperation {
 public:
  StringOperation(const Instruction& instruction, const Registers& registers, Memory& memory)
      : instruction_(instruction), registers_(registers), memory_(memory) {}

  bool run() {
    for (uint64_t left = instruction_.repeats ? registers_[kRcx] : 1; left != 0;) {
      const uint64_t done = compares_ || !uses_destination_ ? load_or_compare() : store(left);
      if (done == 0) return false;
      const uint64_t distance = descends_ ? -done * size_ : done * size_;
      if (uses_source_) registers_[kRsi] += distance;
      if (uses_destination_) registers_[kRdi] += distance;
      left -= done;
      if (instruction_.repeats) registers_[kRcx] = left;
      if (compares_ && ((registers_.flags() & kZeroFlag) != 0) != instruction_.repeats_while_equal) break;
    }
    return true;
  }

 private:
  bool read(Register from, void* into, size_t size) {
    return memory_.read(registers_[from], {static_cast<std::byte*>(into), size}, Memory::Purpose::kValue);
  }

  // Each returns how many elements it has done.

  uint64_t load_or_compare() {
    uint64_t left = 0;
    uint64_t right = 0;
    if (!uses_source_) std::memcpy(&left, &registers_[kRax], size_);
    if ((uses_source_ && !read(kRsi, &left, size_)) || (compares_ && !read(kRdi, &right, size_))) return 0;
    if (compares_) {
      registers_.flags() = (registers_.flags() & ~kArithmeticFlags) | flags_of_comparison(left, right, size_);
    } else {
      std::memcpy(&registers_[kRax], &left, size_ >= sizeof(uint32_t) ? sizeof left : size_);
    }
    return 1;
  }

  uint64_t store(uint64_t left) {
    const uintptr_t to = registers_[kRdi];
    if (!descends_) {
      if (const size_t dropped = memory_.drop_run(to, std::min(left, SIZE_MAX / size_) * size_) / size_) return dropped;
    }
    // A piece stays within its pages, and does not read what it has yet to write.
    size_t room = kPageSize - to % kPageSize;
    if (uses_source_) room = std::min({room, kPageSize - registers_[kRsi] % kPageSize, to - registers_[kRsi]});
    const size_t count = descends_ ? 1 : std::clamp<size_t>(room / size_, 1, left);
    std::array<std::byte, kPageSize> piece;
    if (!memory_.may_write(to, count * size_) || (uses_source_ && !read(kRsi, piece.data(), count * size_))) return 0;
    for (size_t index = 0; !uses_source_ && index < count; ++index)
      std::memcpy(&piece[index * size_], &registers_[kRax], size_);
    memory_.write(to, {piece.data(), count * size_});
    return count;
  }

  const Instruction& instruction_;
  const Registers& registers_;
  Memory& memory_;
  /// The low half of the opcode tells them apart: movs 4, cmps 6, stos 10, lods 12 and scas 14, or one more.
  const unsigned kind_ = instruction_.condition & ~1U;
  const bool uses_source_ = kind_ == 4 || kind_ == 6 || kind_ == 12;
  const bool uses_destination_ = kind_ != 12;
  const bool compares_ = kind_ == 6 || kind_ == 14;
  const bool descends_ = (registers_.flags() & kDirectionFlag) != 0;
  const size_t size_ = instruction_.memory.size;
};

}  // namespace

bool emulate_string(const Instruction& instruction, const Registers& registers, Memory& memory) {
  return StringOperation(instruction, registers, memory).run();
}

}  // namespace stanch::x86
