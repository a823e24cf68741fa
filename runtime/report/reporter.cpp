#include "runtime/report/reporter.h"

#include "base/immortal.h"
#include "base/kernel/seccomp.h"
#include "runtime/process.h"
#include "runtime/report/control_socket.h"
#include "runtime/report/report_file.h"
#include "runtime/report/snapshot.h"

namespace stanch::report {
namespace {

constinit Immortal<ControlSocket> control;
constinit Time next_save{};
constinit std::atomic<bool> exiting{false};
constinit std::atomic<bool> saved_at_exit{false};

void save_from(const Keeper& keeper) {
  const Time began = now();
  const KeeperStatus status = keeper.status();
  save(&status);
  next_save = began + std::max({options.stale, Duration(1s), (now() - began) * 100});
}

}  // namespace

void accompany(const Keeper& keeper, aging::Moment moment) {
  switch (moment) {
    case aging::Moment::kStart:
      control.construct();
      break;
    case aging::Moment::kTick:
      note_disk_use();
      control->serve(keeper);
      // A service is usually ended by a signal, and then the last of these is all that there is.
      if (!options.report.empty() && now() >= next_save) save_from(keeper);
      break;
    case aging::Moment::kStop:
      if (exiting) save_from(keeper);
      saved_at_exit = exiting.load();
      control->~ControlSocket();
      break;
  }
}

void save_at_exit() {
  if (options.report.empty()) return;
  const Inside inside;
  if (!inside || !process::may_stop_keeper()) return;
  exiting = true;
  aging::suspend();
  if (saved_at_exit) return;
  seccomp::probe();
  save(nullptr);
}

}  // namespace stanch::report
