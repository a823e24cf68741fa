// A sparse set of bytes of memory, each with a value.
#pragma once

#include "base/random.h"
#include "base/vector.h"

namespace stanch::oblivious {

class ByteMap {
 public:
  /// Null if the byte is not in the set.
  [[nodiscard]] const std::byte* find(uintptr_t address) const {
    const Word* word = words_.empty() ? nullptr : &words_[place_of(address / 8)];
    return word != nullptr && (word->present >> address % 8 & 1) != 0 ? &word->bytes[address % 8] : nullptr;
  }

  void insert(uintptr_t address, std::byte value = {}) {
    if (2 * used_ >= words_.size() && !grow()) return;
    Word& word = words_[place_of(address / 8)];
    used_ += std::exchange(word.key, address / 8 + 1) == 0 ? 1 : 0;
    word.present |= 1 << address % 8;
    word.bytes[address % 8] = value;
  }

  void erase(uintptr_t address) {
    if (!words_.empty()) words_[place_of(address / 8)].present &= ~(1 << address % 8);
  }

  /// Calls `visit(address, value)`.
  template <class Visit>
  void for_each(Visit visit) const {
    for (const Word& word : words_) {
      for (size_t at = 0; word.present >> at != 0; ++at) {
        if ((word.present >> at & 1) != 0) visit((word.key - 1) * 8 + at, word.bytes[at]);
      }
    }
  }

  /// Whether some byte was left out for want of memory.
  [[nodiscard]] bool failed() const { return failed_; }

 private:
  struct Word {
    uintptr_t key = 0;  ///< Its address in words, plus one.
    std::array<std::byte, 8> bytes{};
    uint8_t present = 0;
  };

  [[nodiscard]] size_t place_of(uintptr_t word) const {
    size_t place = scramble(word) & (words_.size() - 1);
    while (words_[place].key != 0 && words_[place].key != word + 1) place = (place + 1) & (words_.size() - 1);
    return place;
  }

  bool grow() {
    Vector<Word> old;
    failed_ = failed_ || !old.resize(std::max<size_t>(2048, 2 * words_.size()));
    if (failed_) return false;
    std::swap(old, words_);
    for (const Word& word : old) {
      if (word.key != 0) words_[place_of(word.key - 1)] = word;
    }
    return true;
  }

  Vector<Word> words_;
  size_t used_ = 0;
  bool failed_ = false;
};

}  // namespace stanch::oblivious
