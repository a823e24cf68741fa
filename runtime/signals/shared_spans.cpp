#include "runtime/signals/shared_spans.h"

#include "base/log.h"
#include "base/options.h"
#include "base/signals.h"
#include "policies/heap/doubt.h"
#include "policies/heap/sharing.h"
#include "runtime/process/process.h"
#include "uffd/gate.h"

namespace stanch::signals {
namespace {

constinit log::Once say_disk_failed;
constinit log::Once say_unreadable;
/// Another thread may have made the span private first, so each address is tried once more whatever its span is now.
constinit thread_local const void* last_retried = nullptr;

/// It arrives as the handler returns. If the thread blocks it, the process ends, as it would for a real one.
void raise_bus_error(siginfo_t fault, const ucontext_t& context) {
  fault.si_signo = SIGBUS;
  fault.si_code = BUS_OBJERR;
  if ((context.uc_sigmask.__val[0] & signal_bit(SIGBUS)) != 0 || !SignalAction::of(SIGBUS).has_handler()) {
    SignalAction{}.install(SIGBUS);
    set_signal_mask(~signal_bit(SIGBUS));
  }
  if (!sys::call(SYS_rt_tgsigqueueinfo, sys::process_id(), sys::thread_id(), SIGBUS, &fault))
    SignalAction{}.install(SIGSEGV);
}

}  // namespace

bool mend_shared_span(int signal, const siginfo_t& info, const ucontext_t& context) {
  if (signal == SIGBUS && info.si_code == SI_QUEUE && info.si_value.sival_int == doubt::kWarning) {
    gate::close();
    for_each_span_in(all_heap_addresses(), [](Span& span) {
      if (span.run.file_backed && span.state != Span::State::kUnused) doubt::settle(span);
    });
    gate::open();
    return true;
  }
  if (info.si_code <= 0) return false;
  if (signal == SIGSEGV && info.si_code == SEGV_ACCERR && doubt::is_lost(info.si_addr)) {
    say_unreadable("the page at 0x", Hex{address_of(info.si_addr)}, " was lost when a write to ",
                   Quoted{options.spill_dir.view()}, " failed. The program gets SIGBUS");
    raise_bus_error(info, context);
    return true;
  }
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
