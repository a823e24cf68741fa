// What runs as the library is loaded and unloaded: the one place that knows every part. Allocations made before that go
// to jemalloc.
#include <sys/auxv.h>
#include <unistd.h>

#include "base/kernel/spill_file.h"
#include "base/log.h"
#include "base/options.h"
#include "base/spare_stack.h"
#include "base/thread.h"
#include "policies/emulator/faulting.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/api/operators.h"
#include "runtime/cyclic/buffers.h"
#include "runtime/development/modes/call_checks.h"
#include "runtime/development/modes/ending.h"
#include "runtime/development/modes/modes.h"
#include "runtime/host/fork.h"
#include "runtime/host/precautions.h"
#include "runtime/leaks/leak_service.h"
#include "runtime/oblivious/bad_access.h"
#include "runtime/oblivious/loop_watch.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/proof/proof_scan.h"
#include "runtime/proof/prover.h"
#include "runtime/report/growth_account.h"
#include "runtime/report/reporter.h"
#include "runtime/scripts/scripts.h"
#include "runtime/signals/crash.h"
#include "runtime/sites/site_table.h"
#include "uffd/parking/monitor.h"

// The linker's names for the ends of this library's zeroed data.
extern "C" [[gnu::visibility("hidden")]] std::byte __bss_start[], _end[];

namespace stanch {
namespace {

/// Our static tables are large and nearly empty. Where huge pages are always on, the kernel would in time fill them
/// out, at 4 MiB for each process of a pool.
void refuse_huge_pages_for_tables() {
  const uintptr_t begin = round_up(address_of(__bss_start), kPageSize);
  sys::advise({pointer_at(begin), round_up(address_of(_end), kPageSize) - begin}, MADV_NOHUGEPAGE);
}

constinit std::atomic<bool> has_started{false};

/// The child of a vfork must start no thread: it would die with the child, and take the parked pages along.
bool prepare_for_keeper() {
  if (!process::owns_memory()) return false;
  crash::arm();
  return true;
}

void accompany_keeper(const Keeper& keeper, keeper_thread::Moment moment) {
  report::accompany(keeper, moment);
  leaks::accompany(moment);
  proof::accompany(keeper, moment);
  modes::accompany(moment);
  if (moment != keeper_thread::Moment::kTick) return;
  if (options.is_production()) site_table->review_all();
  profile::check_ownership();
  loops::watch();
}

void start(char** environment) {
  if (has_started.exchange(true)) return;
  register_fork_handlers();
  adopt_operators();
  log::init();
  // A setuid program takes no orders from its caller's environment.
  read_options(options, getauxval(AT_SECURE) != 0 ? nullptr : environment, log::write);
  init_clock();
  if (options.mode != Mode::kOff && kernels_page_size() != kPageSize) {
    log::write(Line("this kernel has pages of ", Bytes{kernels_page_size()},
                    ", and Stanch works only with 4K; this process is left to jemalloc")
                   .view());
    options.mode = Mode::kOff;
  }
  if (options.mode >= Mode::kCheck && !cpu::kHasWholeEmulator) {
    log::write(Line("the mode ", kModeNames[static_cast<size_t>(options.mode)],
                    " needs x86-64; this process is left to jemalloc")
                   .view());
    options.mode = Mode::kOff;
  }
  refuse_huge_pages_for_tables();
  if (options.mode == Mode::kOff) return;

  const bool is_production = options.is_production();
  const bool is_observing = options.mode == Mode::kObserve;
  if (is_observing) options.reclaim = false, options.profile = {};
  if (!is_production || options.oblivious() >= Oblivious::kWrites || !options.profile.empty()) emulator::load();
  Thread::note_cpus();
  look_for_kubernetes(environment);
  process::prepare();
  options.scripts = options.scripts && is_production;
  if (options.scripts) scripts::begin();
  keeper_thread::setup = {prepare_for_keeper, accompany_keeper, is_production && !is_observing,
                          options.mode == Mode::kTrain};
  if (!is_production && !modes::start()) return;
  if (is_production && !options.profile.empty()) profile::apply();
  report::look_for_v8();
  if (is_production && (options.reclaim || !options.profile.empty())) proof::look_for_pointer_hiders();
  process::begin_routing();
  if (is_production || options.mode == Mode::kCheck) oblivious::start();
  if (!is_production) crash::arm();
}

[[gnu::constructor]] void on_load(int /*argc*/, char** /*argv*/, char** environment) {
  start(environment);
  ending::prepare();
  if (options.mode == Mode::kCheck && process::is_routing()) check::intercept_calls();
}

void do_last_things() {
  if (const Inside inside; inside && process::may_stop_keeper()) {
    cyclic::look_once_more();
    profile::check_ownership();
  }
  report::save_at_exit();

  if (const Inside inside; inside && process::may_stop_keeper() && keeper_has_last_things()) {
    keeper_thread::note_process_ending();
    keeper_thread::suspend();
  }
}

[[gnu::destructor]] void on_exit() {
  // The thread that calls exit may have the smallest of stacks.
  if (process::is_routing() && (!options.report.empty() || !options.profile.empty() || keeper_has_last_things())) {
    const BlockedSignals uninterrupted;
    call_on_spare_stack(do_last_things);
  }
  log::flush();
}

}  // namespace

void start_early_for_mode() {
  static constinit std::atomic<bool> asked{false};
  if (has_started || environ == nullptr || asked.exchange(true)) return;
  Options wanted;
  read_options(wanted, environ, [](std::string_view) {});
  if (wanted.mode >= Mode::kCheck) start(environ);
}

}  // namespace stanch
