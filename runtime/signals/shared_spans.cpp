#include "runtime/signals/shared_spans.h"

#include "base/log.h"
#include "base/options.h"
#include "policies/heap/sharing.h"
#include "runtime/process/process.h"

namespace stanch::signals {
namespace {

constinit log::Once say_disk_failed;
constinit log::Once say_unreadable;
/// Another thread may have made the span private first, so each address is tried once more whatever its span is now.
constinit thread_local const void* last_retried = nullptr;

}  // namespace

bool mend_shared_span(int signal, const siginfo_t& info) {
  const Span* span = span_of(info.si_addr);
  if (span == nullptr || !span->run.file_backed) return false;
  if (signal == SIGSEGV && info.si_code == SEGV_MAPERR && span->run.shared) {
    const Inside notices_the_fork;
    return sharing::make_all_private();
  }
  if (signal != SIGBUS || info.si_code != BUS_ADRERR) return false;
  if (std::exchange(last_retried, info.si_addr) == info.si_addr) {
    say_unreadable("cannot read the page at 0x", Hex{address_of(info.si_addr)}, " back from ",
                   Quoted{options.spill_dir.view()},
                   ". The program gets SIGBUS, as it would from a failing swap device");
    return false;
  }

  say_disk_failed("the file system of ", Quoted{options.spill_dir.view()},
                  " has refused an access to a page; from here on, what is written stays in RAM");
  sharing::bar();
  return true;
}

}  // namespace stanch::signals
