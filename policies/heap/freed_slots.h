// A span's bitmap of freed slots. A clear bit is a live slot, and the bitmap is allocated in pieces on the first free,
// so a span that only leaks has none. Any thread may mark slots; only the span's owner takes them.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>

#include "base/arena.h"

namespace stanch {

class FreedSlots {
 public:
  static constexpr size_t kMostSlots = 32768;

  /// Slots are numbered in words of 64. `words` is the span's number of words, the same in every call.
  /// Returns the bits that were not set before; 0 also if there is no memory to note them, and so they stay live.
  uint64_t mark(size_t word, uint64_t bits, size_t words) {
    Word* piece = pieces_[word / kPieceWords].load(std::memory_order_acquire);
    if (piece == nullptr) piece = add_piece(word / kPieceWords, words);
    return piece != nullptr ? bits & ~piece[word % kPieceWords].fetch_or(bits, std::memory_order_acq_rel) : 0;
  }

  [[nodiscard]] uint64_t peek(size_t word) const {
    const Word* piece = pieces_[word / kPieceWords].load(std::memory_order_acquire);
    return piece != nullptr ? piece[word % kPieceWords].load(std::memory_order_acquire) : 0;
  }

  /// Makes a word's freed slots live again, and returns them.
  uint64_t take(size_t word) {
    if (peek(word) == 0) return 0;
    return pieces_[word / kPieceWords].load(std::memory_order_relaxed)[word % kPieceWords].exchange(
        0, std::memory_order_acq_rel);
  }

  /// Once no thread can free into the span.
  void release(size_t words) {
    for (std::atomic<Word*>& piece : pieces_) arena::release(piece.exchange(nullptr), piece_size(words));
  }

 private:
  using Word = std::atomic<uint64_t>;
  static constexpr size_t kPieceWords = 64;

  static size_t piece_size(size_t words) { return std::min(words, kPieceWords) * sizeof(Word); }

  [[gnu::noinline]] Word* add_piece(size_t index, size_t words) {
    auto* fresh = static_cast<Word*>(arena::allocate(piece_size(words)));
    Word* present = nullptr;
    if (pieces_[index].compare_exchange_strong(present, fresh, std::memory_order_acq_rel)) return fresh;
    arena::release(fresh, piece_size(words));
    return present;
  }

  std::array<std::atomic<Word*>, kMostSlots / 64 / kPieceWords> pieces_{};
};

}  // namespace stanch
