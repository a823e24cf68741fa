// Memory for the runtime's own records, apart from every heap that the host can overflow. Any thread may call, under
// any lock but the parking lock. Not for signal handlers.
#pragma once

#include <cstddef>
#include <memory>
#include <new>
#include <utility>

#include "base/mutex.h"

namespace stanch::arena {

/// Zeroed memory, or null. It is aligned to 16 bytes, and to 64 if `size` is a multiple of 64.
void* allocate(size_t size);
/// `size` is what was asked for. Null is ignored.
void release(void* memory, size_t size);

/// Whole pages for records, or null. It takes no lock. They are mapped apart from the host's memory where that can be
/// done, so that a leak scan does not take the runtime's pointers for the host's.
std::byte* map(size_t size);
bool holds(const void* address);

Mutex& mutex();

template <class T, class... Args>
T* create(Args&&... args) {
  void* memory = allocate(sizeof(T));
  return memory != nullptr ? new (memory) T(std::forward<Args>(args)...) : nullptr;
}

template <class T>
void destroy(T* object) {
  if (object == nullptr) return;
  object->~T();
  release(object, sizeof(T));
}

struct Destroy {
  template <class T>
  void operator()(T* object) const {
    destroy(object);
  }
};

template <class T>
using Owned = std::unique_ptr<T, Destroy>;

}  // namespace stanch::arena
