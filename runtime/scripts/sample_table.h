// The sampled objects of a script, by address. The zero state is empty.
//
// Every free asks whether its object is here, so each address has one possible place, and a short tag answers for it.
// Any thread may look up and remove its own object with no lock. Adding and visiting need one.
#pragma once

#include <array>
#include <atomic>

#include "base/pages.h"

namespace stanch::scripts {

template <class Sample>
class SampleTable {
 public:
  [[nodiscard]] bool may_hold(const void* object) const {
    return tags_[index_of(address_of(object))].load(std::memory_order_relaxed) == tag_of(address_of(object));
  }

  Sample* find(const void* object) {
    Place& place = places_[index_of(address_of(object))];
    return may_hold(object) && place.address.load(std::memory_order_relaxed) == address_of(object) ? &place.sample
                                                                                                   : nullptr;
  }

  /// False if another object has its place.
  bool add(const void* object, const Sample& sample) {
    const size_t index = index_of(address_of(object));
    if (tags_[index].load(std::memory_order_acquire) != 0) return false;
    places_[index].sample = sample;
    places_[index].address.store(address_of(object), std::memory_order_relaxed);
    tags_[index].store(tag_of(address_of(object)), std::memory_order_release);
    return true;
  }

  void remove(const void* object) {
    if (find(object) != nullptr) tags_[index_of(address_of(object))].store(0, std::memory_order_release);
  }

  void remove_all_in(PageRange range) {
    const uintptr_t begin = address_of(range.begin);
    const bool is_large = range.size / kGrain >= kPlaces;
    for (size_t step = 0; step < std::min(range.size / kGrain, kPlaces); ++step) {
      const size_t index = is_large ? step : index_of(begin + step * kGrain);
      if (tags_[index].load(std::memory_order_acquire) != 0 &&
          places_[index].address.load(std::memory_order_relaxed) - begin < range.size)
        tags_[index].store(0, std::memory_order_release);
    }
  }

  /// Calls `visit(object, sample)` for each.
  template <class Visit>
  void for_each(Visit visit) {
    for (size_t index = 0; index < kPlaces; ++index) {
      if (tags_[index].load(std::memory_order_relaxed) != 0)
        visit(pointer_at(places_[index].address.load(std::memory_order_relaxed)), places_[index].sample);
    }
  }

 private:
  static constexpr size_t kGrain = 16;
  static constexpr size_t kPlaces = 1 << 15;

  struct Place {
    std::atomic<uintptr_t> address{0};
    Sample sample{};
  };

  static size_t index_of(uintptr_t address) { return (address / kGrain ^ address / (kGrain * kPlaces)) % kPlaces; }
  static uint16_t tag_of(uintptr_t address) { return static_cast<uint16_t>(address / (kGrain * kPlaces) | 0x8000); }

  std::array<std::atomic<uint16_t>, kPlaces> tags_{};
  std::array<Place, kPlaces> places_{};
};

}  // namespace stanch::scripts
