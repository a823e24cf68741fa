#include "base/clock.h"

#include <sys/auxv.h>

#include "base/elf_image.h"
#include "base/sys.h"

namespace stanch {
namespace {

using ReadClock = int (*)(clockid_t, timespec*);
constinit ReadClock vdso_clock_gettime = nullptr;

}  // namespace

void init_clock() {
  const uintptr_t header = getauxval(AT_SYSINFO_EHDR);
  if (header == 0) return;
  const ElfImage vdso(pointer_at(header));
  if (const Elf64_Sym* symbol = vdso.find_symbol(cpu::kClockInVdso)) {
    vdso_clock_gettime = reinterpret_cast<ReadClock>(vdso.bias() + symbol->st_value);
  }
}

Duration read_clock(clockid_t clock) {
  timespec time{};
  if (vdso_clock_gettime != nullptr) {
    vdso_clock_gettime(clock, &time);
  } else {
    sys::raw(SYS_clock_gettime, clock, sys::word(&time));
  }
  return to_duration(time);
}

void sleep_for(Duration duration) {
  const timespec time = to_timespec(duration);
  sys::raw(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, sys::word(&time));
}

}  // namespace stanch
