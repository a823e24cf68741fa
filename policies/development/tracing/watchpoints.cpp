#include "policies/development/tracing/watchpoints.h"

#include <algorithm>

#include "base/kernel/watchpoint.h"

namespace stanch {
namespace {

uint64_t id_of(int descriptor) {
  uint64_t id = 0;
  sys::call(SYS_ioctl, descriptor, PERF_EVENT_IOC_ID, &id);
  return id;
}

}  // namespace

void Watchpoints::watch(std::span<const uintptr_t> addresses) {
  constexpr int kLowestDescriptor = 800;  // Out of the way of the numbers that programs choose.
  for (size_t index = 0; !is_refused_ && index < std::min(addresses.size(), addresses_.size()); ++index) {
    if (std::exchange(addresses_[index], addresses[index]) == addresses[index]) continue;
    // The host may have closed it, and opened something else on its number.
    if (const int old = std::exchange(descriptors_[index], 0) - 1; old >= 0 && id_of(old) == ids_[index])
      sys::raw(SYS_close, old);
    if (addresses[index] == 0) continue;
    const Descriptor opened = open_watchpoint(addresses[index], true);
    const sys::Result moved = sys::call(SYS_fcntl, opened.get(), F_DUPFD_CLOEXEC, kLowestDescriptor);
    is_refused_ = !moved;
    descriptors_[index] = moved ? static_cast<int>(moved.value) + 1 : 0;
    ids_[index] = id_of(opened.get());
  }
}

}  // namespace stanch
