#include "base/kernel/pinning.h"

#include <linux/io_uring.h>
#include <sys/uio.h>

#include <optional>

#include "base/owned.h"

namespace stanch {
namespace {

bool try_pinning() {
  io_uring_params parameters{};
  const Descriptor file = Descriptor::open("/proc/self/exe", O_RDONLY);
  const Descriptor ring(sys::call(SYS_io_uring_setup, 1, &parameters));
  const Mapping page(
      sys::call(SYS_mmap, nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE, file.get(), 0).pointer(), kPageSize);
  const iovec buffer{page.page(0), kPageSize};
  if (!ring || !page || !sys::call(SYS_io_uring_register, ring.get(), IORING_REGISTER_BUFFERS, &buffer, 1))
    return false;
  // Closing the ring would let go of the page only later, and it would look like a pin of the host's until then.
  sys::call(SYS_io_uring_register, ring.get(), IORING_UNREGISTER_BUFFERS, nullptr, 0);
  return true;
}

}  // namespace

bool pins_private_file_pages() {
  static constinit std::optional<bool> answer;
  if (!answer) answer = try_pinning();
  return *answer;
}

}  // namespace stanch
