#include "runtime/development/training/checkpoints.h"

#include "runtime/development/training/training.h"
#include "runtime/process/process.h"

namespace stanch::training {
namespace {

using leaks::Marked;
using leaks::Scan;

constinit Immortal<Scan> checkpoint;
constinit Time last_checkpoint{};
constinit Duration checkpoint_cost{};

/// Soon at first, since a short run should leave something too.
bool is_checkpoint_due() {
  const Time last = std::max(last_checkpoint, process::started());
  return now() - last >= std::max(std::clamp<Duration>(last - process::started(), 1s, 30s), 10 * checkpoint_cost);
}

void save_evidence(const Marked& marked, Scan::Outcome& outcome, void* /*unused*/) {
  const profile::Problem problem = save(marked.objects);
  outcome.problem_line = problem.line;
  outcome.problem = problem.text;
}

/// `error` is what Scan::begin() returned.
void check_saved(int error, const Scan& scan) {
  if (error != 0 || !scan.outcome().finished) {
    complain(profile::Problem(0, "the leak scan failed: ", Errno{error != 0 ? error : ENOMEM}));
  } else if (!scan.outcome().problem.empty()) {
    complain(profile::Problem(scan.outcome().problem_line, scan.outcome().problem.view()));
  }
}

void step() {
  if (checkpoint->snapshot().poll()) {
    checkpoint_cost = now() - last_checkpoint - 100ms;
    check_saved(0, *checkpoint);
  }
  if (checkpoint->snapshot().is_running() || !is_checkpoint_due()) return;
  last_checkpoint = now();
  if (const int error = checkpoint->begin({}, save_evidence, nullptr)) check_saved(error, *checkpoint);
}

}  // namespace

void accompany(keeper_thread::Moment moment) {
  if (moment == keeper_thread::Moment::kStart) checkpoint.construct();
  if (moment == keeper_thread::Moment::kTick) step();
  if (moment != keeper_thread::Moment::kStop) return;
  checkpoint->snapshot().cancel();
  checkpoint->~Scan();
}

void save_now(const Scan::Caller& caller) {
  Scan scan;
  check_saved(scan.begin(caller, save_evidence, nullptr), scan);
}

}  // namespace stanch::training
