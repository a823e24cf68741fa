// What runs as the library is loaded and unloaded. Allocations made before that go to jemalloc.
#include "runtime/library.h"

#include <unistd.h>

#include "base/log.h"
#include "base/options.h"
#include "runtime/api/operators.h"
#include "runtime/crash.h"
#include "runtime/ending.h"
#include "runtime/faults/bad_access.h"
#include "runtime/host/fork.h"
#include "runtime/process.h"
#include "runtime/profiled/profiled.h"
#include "runtime/report/reporter.h"
#include "runtime/tracking/tracking.h"

namespace stanch {
namespace {

constinit std::atomic<bool> started{false};

void start(char** environment) {
  if (started.exchange(true)) return;
  register_fork_handlers();
  adopt_operators();
  process::start(environment);
  if (process::is_routing()) faults::start();
  if (tracking::is_on()) crash::arm();
}

[[gnu::constructor]] void on_load(int /*argc*/, char** /*argv*/, char** environment) {
  start(environment);
  ending::prepare();
}

[[gnu::destructor]] void on_exit() {
  if (const Inside inside; inside && process::may_stop_keeper()) profiled::finish();
  report::save_at_exit();
  log::flush();
}

}  // namespace

void start_early_if_tracking() {
  static constinit std::atomic<bool> asked{false};
  if (started || environ == nullptr || asked.exchange(true)) return;
  Options wanted;
  read_options(wanted, environ, [](std::string_view) {});
  if (wanted.mode >= Mode::kCheck) start(environ);
}

}  // namespace stanch
