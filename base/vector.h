// A growable array that never calls malloc, takes no lock and never throws. It has a mapping to itself, so it suits a
// few large arrays. It may not have static storage outside an Immortal.
#pragma once

#include <algorithm>
#include <cstring>
#include <span>
#include <string_view>

#include "base/arena.h"
#include "base/owned.h"
#include "base/text.h"

namespace stanch {

template <class T>
class Vector {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  /// Each of these returns false, and sets failed() for good, if there is no memory.
  bool reserve(size_t count) {
    if (count <= memory_.range().size / kItemSize) return true;
    const size_t bytes = round_up(std::max(count, 2 * size_) * kItemSize, kBlockSize);
    Mapping larger(arena::map(bytes), bytes);
    failed_ = failed_ || !larger;
    if (!larger) return false;
    if (size_ != 0) std::memcpy(larger.page(0), memory_.page(0), size_ * kItemSize);
    memory_ = std::move(larger);
    return true;
  }
  bool push_back(T item) { return append({&item, 1}); }
  bool append(std::span<const T> items) {
    if (!reserve(size_ + items.size())) return false;
    std::uninitialized_copy(items.begin(), items.end(), end());
    size_ += items.size();
    return true;
  }
  bool resize(size_t count) {
    if (!reserve(count)) return false;
    if (count > size_) std::uninitialized_value_construct(end(), begin() + count);
    size_ = count;
    return true;
  }

  void clear() { size_ = 0; }
  T pop_back() { return begin()[--size_]; }

  [[nodiscard]] bool failed() const { return failed_; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  T& operator[](size_t index) { return begin()[index]; }
  const T& operator[](size_t index) const { return begin()[index]; }
  T& back() { return begin()[size_ - 1]; }
  T* begin() { return reinterpret_cast<T*>(memory_.page(0)); }
  T* end() { return begin() + size_; }
  [[nodiscard]] const T* begin() const { return reinterpret_cast<const T*>(memory_.page(0)); }
  [[nodiscard]] const T* end() const { return begin() + size_; }

 private:
  static constexpr size_t kItemSize = sizeof(std::array<T, 1>);

  Mapping memory_;
  size_t size_ = 0;
  bool failed_ = false;
};

/// Text of any length.
class Document : public Vector<char> {
 public:
  Document& operator<<(std::string_view part) {
    append(part);
    return *this;
  }
  template <class Part>
  requires(!std::is_convertible_v<Part, std::string_view>) Document& operator<<(const Part& part) {
    return *this << Line(part).view();
  }

  [[nodiscard]] std::string_view view() const { return {begin(), size()}; }
};

}  // namespace stanch
