#include "base/kernel/userfaultfd.h"

namespace stanch {
namespace {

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

Userfaultfd Userfaultfd::open() {
  constexpr __u64 kMove = UFFD_FEATURE_MOVE;
  constexpr __u64 kForks = UFFD_FEATURE_EVENT_FORK;
  sys::Result handshake;
  // A descriptor gets one handshake, which fails whole if any feature is unknown or not allowed.
  for (const __u64 features : {kMove | kForks, kMove, kForks, __u64{0}}) {
    Userfaultfd uffd = create();
    if (!uffd.descriptor) return uffd;
    uffdio_api api{UFFD_API, features, 0};
    handshake = sys::call(SYS_ioctl, uffd.descriptor.get(), UFFDIO_API, &api);
    if (!handshake) continue;
    uffd.can_move = (features & kMove) != 0;
    uffd.reports_forks = (features & kForks) != 0;
    return uffd;
  }
  return {Descriptor(handshake)};
}

}  // namespace stanch
