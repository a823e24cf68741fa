#pragma once

#include <sys/utsname.h>

#include "base/sys.h"
#include "base/text.h"

namespace stanch {

struct KernelVersion {
  uint64_t major = 0;
  uint64_t minor = 0;

  auto operator<=>(const KernelVersion&) const = default;
};

/// 0.0 if the kernel will not say.
inline KernelVersion kernel_version() {
  utsname system{};
  sys::call(SYS_uname, &system);
  std::string_view release = system.release;
  const uint64_t major = leading_number(take_until(release, '.')).value_or(0);
  return {major, leading_number(release).value_or(0)};
}

}  // namespace stanch
