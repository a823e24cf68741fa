#include "base/kernel/userfaultfd.h"

#include "base/kernel/proc.h"

namespace stanch {
namespace {

/// The first kernels with UFFDIO_MOVE mishandle a page that is in the swap cache, and ours are the likeliest to be.
/// That fault cannot be tried for safely.
bool may_trust_move() { return proc::number("/proc/meminfo", "SwapTotal:") == 0; }

Userfaultfd create() {
  constexpr int kFlags = O_CLOEXEC | O_NONBLOCK;
  Descriptor direct(sys::call(SYS_userfaultfd, kFlags));
  if (!direct) {
    if (const Descriptor device = Descriptor::open("/dev/userfaultfd", O_RDWR)) {
      return {Descriptor(sys::call(SYS_ioctl, device.get(), USERFAULTFD_IOC_NEW, kFlags)), true};
    }
  }
  return {std::move(direct)};
}

}  // namespace

Descriptor Userfaultfd::open_exact() {
  Descriptor uffd = create().descriptor;
  uffdio_api api{UFFD_API, UFFD_FEATURE_EXACT_ADDRESS, 0};
  const sys::Result handshake = uffd ? sys::call(SYS_ioctl, uffd.get(), UFFDIO_API, &api) : sys::Result{};
  return handshake ? std::move(uffd) : Descriptor(handshake);
}

Userfaultfd Userfaultfd::open() {
  const __u64 move = may_trust_move() ? UFFD_FEATURE_MOVE : 0;
  constexpr __u64 kForks = UFFD_FEATURE_EVENT_FORK;
  sys::Result handshake;
  // A descriptor gets one handshake. It fails on a feature that is not allowed, and in most kernels on an unknown one.
  for (const __u64 features : {move | kForks, move, kForks, __u64{0}}) {
    Userfaultfd uffd = create();
    if (!uffd.descriptor) return uffd;
    uffdio_api api{UFFD_API, features, 0};
    handshake = sys::call(SYS_ioctl, uffd.descriptor.get(), UFFDIO_API, &api);
    if (!handshake) continue;
    uffd.can_move = (features & api.features & move) != 0;
    uffd.reports_forks = (features & kForks) != 0;
    return uffd;
  }
  return {Descriptor(handshake)};
}

}  // namespace stanch
