// Static storage for an object that is constructed on request and never destroyed. Other libraries allocate before our
// constructors run and free after our destructors would.
#pragma once

#include <array>
#include <cstddef>
#include <new>
#include <utility>

namespace stanch {

template <class T>
class Immortal {
 public:
  /// May be called again to abandon the object, as a forked child does with what belonged to other threads.
  template <class... Args>
  T& construct(Args&&... args) {
    return *new (storage_.data()) T(std::forward<Args>(args)...);
  }

  T& operator*() { return *std::launder(reinterpret_cast<T*>(storage_.data())); }
  T* operator->() { return &**this; }

 private:
  alignas(T) std::array<std::byte, sizeof(T)> storage_{};
};

}  // namespace stanch
