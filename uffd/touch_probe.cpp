#include "uffd/touch_probe.h"

#include <sys/resource.h>

#include <cstring>

namespace stanch {
namespace {

/// -1 if the kernel will not say.
long faults_so_far() {
  rusage usage{};
  return sys::call(SYS_getrusage, RUSAGE_THREAD, &usage) ? usage.ru_minflt + usage.ru_majflt : -1;
}

}  // namespace

TouchProbe::TouchProbe(PageRange range) : begin_(range.begin) {
  rlimit file_limit{};
  // Some sandboxes count no faults, and a file past the limit raises a signal.
  if (faults_so_far() <= 0 || !sys::call(SYS_prlimit64, 0, RLIMIT_FSIZE, nullptr, &file_limit) ||
      file_limit.rlim_cur < range.size) {
    return;
  }
  const Descriptor file(sys::call(SYS_memfd_create, "stanch-probe", MFD_CLOEXEC));
  if (!file || !sys::call(SYS_ftruncate, file.get(), range.size)) return;
  const auto map = [&](std::byte* at, int flags) {
    return sys::call(SYS_mmap, at, range.size, PROT_READ | PROT_WRITE, flags, file.get(), 0).pointer();
  };
  Mapping shared(map(nullptr, MAP_SHARED), range.size);
  if (!shared || !sys::advise(shared.range(), MADV_DONTFORK) || map(range.begin, MAP_PRIVATE | MAP_FIXED) == nullptr)
    return;
  for (const PageRange view : {range, shared.range()}) sys::advise(view, MADV_NOHUGEPAGE);
  file_ = shared.release().begin;
}

bool TouchProbe::make_private(std::byte* bytes, size_t size) {
  return static_cast<bool>(sys::advise(PageRange::covering(bytes, size), MADV_POPULATE_WRITE));
}

TouchProbe::Arming TouchProbe::arm(std::byte* bytes, size_t size) const {
  const PageRange pages = PageRange::covering(bytes, size);
  std::memcpy(in_file(bytes), bytes, pages.size);
  // The private copy is moved aside, not dropped, in case another thread has just stored to it.
  const Mapping aside(
      sys::call(SYS_mremap, pages.begin, pages.size, pages.size, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, nullptr).pointer(),
      pages.size);
  if (!aside) return Arming::kFailed;
  if (std::memcmp(aside.page(0), in_file(bytes), size) == 0) return Arming::kDone;
  for (size_t at = 0; at < size; ++at) {
    if (aside.page(0)[at] != in_file(bytes)[at] && bytes[at] == in_file(bytes)[at]) bytes[at] = aside.page(0)[at];
  }
  return Arming::kTouchedMeanwhile;
}

bool TouchProbe::was_touched(const std::byte* bytes, size_t size) const {
  for (size_t offset = 0; offset < size; offset += kWindow) {
    const long before = faults_so_far();
    (void)*static_cast<const volatile std::byte*>(bytes + offset);
    if (before >= 0 && faults_so_far() == before) return true;
  }
  return std::memcmp(bytes, in_file(bytes), size) != 0;
}

}  // namespace stanch
