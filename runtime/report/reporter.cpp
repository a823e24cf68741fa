#include "runtime/report/reporter.h"

#include "base/files.h"
#include "base/immortal.h"
#include "base/kernel/seccomp.h"
#include "base/options.h"
#include "base/report_format.h"
#include "policies/keeper/keeper.h"
#include "runtime/process/process.h"
#include "runtime/report/contents.h"
#include "runtime/report/control_socket.h"
#include "runtime/report/growth_account.h"
#include "runtime/report/health.h"
#include "runtime/report/report_file.h"

namespace stanch::report {
namespace {

/// Clients that keep asking get at most a tenth of the keeper's time.
constexpr int kRestFactor = 10;

constinit Immortal<ControlSocket> control;
constinit Immortal<ControlSocket> health_control;
constinit Time rests_until{};
constinit Time next_save{};
constinit std::atomic<bool> saved_at_exit{false};

/// Gives all the clients that are waiting the same answer, which `write(json)` makes.
template <class Write>
void serve_clients(ControlSocket& socket, Write write) {
  std::optional<Descriptor> answer;
  for (int served = 0; served <= ControlSocket::kBacklog; ++served) {
    const Descriptor client = socket.accept_trusted();
    if (!client) return;
    if (!answer) {
      JsonWriter json;
      write(json);
      answer.emplace(sys::call(SYS_memfd_create, "stanch-report", MFD_CLOEXEC));
      if (write_whole(*answer, json.text()) != 0) answer.emplace();
    }
    ControlSocket::answer(client, *answer);
  }
}

void serve_clients(const Keeper& keeper) {
  serve_clients(*health_control, [](JsonWriter& json) { json.object([&] { write_verdict(json); }); });
  const Time began = now();
  if (began < rests_until) return;
  serve_clients(*control, [&](JsonWriter& json) {
    const KeeperStatus status = keeper.status();
    write_contents(json, &status);
  });
  rests_until = began + (now() - began) * kRestFactor;
}

void save_from(const Keeper& keeper) {
  const Time began = now();
  const KeeperStatus status = keeper.status();
  save(&status);
  next_save = began + std::max({options.stale, Duration(1s), (now() - began) * 100});
}

}  // namespace

void accompany(const Keeper& keeper, keeper_thread::Moment moment) {
  switch (moment) {
    case keeper_thread::Moment::kStart:
      control.construct(kSocketPrefix);
      health_control.construct(kHealthSocketPrefix);
      begin_health();
      break;
    case keeper_thread::Moment::kTick:
      note_sizes();
      if (options.is_production()) follow_growth();
      if (options.is_production() && follow_health(keeper)) {
        if (!options.report.empty()) save_from(keeper);
        restart();
      }
      serve_clients(keeper);
      // A service is usually ended by a signal, and then the last of these is all that there is.
      if (!options.report.empty() && now() >= next_save) save_from(keeper);
      break;
    case keeper_thread::Moment::kStop:
      if (keeper_thread::is_process_ending() && !options.report.empty()) save_from(keeper);
      saved_at_exit = keeper_thread::is_process_ending();
      end_health();
      health_control->~ControlSocket();
      control->~ControlSocket();
      break;
  }
}

void save_at_exit() {
  if (options.report.empty()) return;
  const Inside inside;
  if (!inside || !process::may_stop_keeper()) return;
  keeper_thread::note_process_ending();
  keeper_thread::suspend();
  if (saved_at_exit) return;
  seccomp::probe();
  save(nullptr);
}

}  // namespace stanch::report
