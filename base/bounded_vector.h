// A vector with a fixed capacity that never allocates or throws.
#pragma once

#include <array>
#include <cstddef>
#include <utility>

#include "base/check.h"

namespace stanch {

template <class T, size_t Capacity>
class BoundedVector {
 public:
  static constexpr size_t kCapacity = Capacity;
  T& push_back(T item) {
    STANCH_CHECK(!full());
    return items_[size_++] = std::move(item);
  }
  void pop_back() { items_[--size_] = T{}; }
  /// Moves the last item into the place of `item`.
  void erase_unordered(T& item) {
    std::swap(item, items_[size_ - 1]);
    pop_back();
  }
  void clear() {
    while (!empty()) pop_back();
  }

  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] bool full() const { return size_ == Capacity; }
  T& operator[](size_t index) { return items_[index]; }
  const T& operator[](size_t index) const { return items_[index]; }
  T* begin() { return items_.data(); }
  T* end() { return items_.data() + size_; }
  [[nodiscard]] const T* begin() const { return items_.data(); }
  [[nodiscard]] const T* end() const { return items_.data() + size_; }

 private:
  std::array<T, Capacity> items_{};
  size_t size_ = 0;
};

}  // namespace stanch
