// What runs as the library is loaded and unloaded. Allocations made before that go to jemalloc.
#include "base/log.h"
#include "runtime/api/operators.h"
#include "runtime/host/fork.h"
#include "runtime/process.h"
#include "runtime/report/reporter.h"

namespace stanch {
namespace {

[[gnu::constructor]] void on_load(int /*argc*/, char** /*argv*/, char** environment) {
  register_fork_handlers();
  adopt_operators();
  process::start(environment);
}

[[gnu::destructor]] void on_exit() {
  report::save_at_exit();
  log::flush();
}

}  // namespace
}  // namespace stanch
