// Which stores make the pointer that owns an object, and which only a borrowed copy. The samples that are freed show
// it: the owner's pointer is read just before the free, and a copy is left dangling. Plain logic.
#pragma once

#include <algorithm>

#include "base/bounded_vector.h"
#include "base/random.h"
#include "policies/development/tracing/call_stack.h"

namespace stanch {

class Ownership {
 public:
  /// Its caller counts too, since one helper may fill many containers.
  static uint64_t name_of(const Place& store) {
    return store.addresses.empty()
               ? 0
               : scramble(store.addresses[0] + (store.addresses.size() > 1 ? scramble(store.addresses[1]) : 0));
  }

  void note_freed_through(uint64_t store) { note(owning_, store); }
  void note_left_dangling(uint64_t store) { note(dangling_, store); }

  [[nodiscard]] bool owns(uint64_t store) const { return std::ranges::count(owning_, store) != 0; }
  [[nodiscard]] bool borrows(uint64_t store) const { return !owns(store) && std::ranges::count(dangling_, store) != 0; }

 private:
  using Stores = BoundedVector<uint64_t, 512>;

  static void note(Stores& stores, uint64_t store) {
    if (store != 0 && !stores.full() && std::ranges::count(stores, store) == 0) stores.push_back(store);
  }

  Stores owning_;
  Stores dangling_;
};

}  // namespace stanch
