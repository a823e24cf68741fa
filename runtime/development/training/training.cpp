#include "runtime/development/training/training.h"

#include "base/child_reset.h"
#include "base/files.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/options.h"
#include "base/profile/file.h"
#include "base/random.h"
#include "policies/development/training/trainer.h"
#include "runtime/profile/builds.h"
#include "runtime/profile/site_writer.h"
#include "runtime/stacks/stacks.h"

namespace stanch::training {
namespace {

using profile::Problem;

/// A site that allocates less can say nothing about a bound, unless it is one of the stacks of a leak, or like them.
constexpr uint64_t kFewestAllocations = 4;
constexpr size_t kMostNewSites = 4000;

constexpr std::string_view kNeedsUserfaultfd =
    "training needs userfaultfd: run as root or with CAP_SYS_PTRACE, grant access to /dev/userfaultfd, or set "
    "vm.unprivileged_userfaultfd=1, and allow the call in any seccomp profile";

constinit bool has_started = false;
constinit uint64_t run_id = 0;
constinit log::Once say_not_training;

uint64_t hash_of_start(StackId stack) {
  constexpr size_t kFrames = 2;
  uint64_t hash = 0;
  for (const CodeAddress frame : stacks.frames(stack).first(std::min(stacks.frames(stack).size(), kFrames)))
    hash = scramble(hash + std::bit_cast<uint64_t>(frame));
  return hash;
}

void choose_run_id() {
  const Duration time = read_clock(CLOCK_REALTIME);
  run_id = scramble(static_cast<uint64_t>(time.count()) + (static_cast<uint64_t>(sys::process_id()) << 40)) >> 16 | 1;
}

}  // namespace

void complain(const Problem& problem) {
  say_not_training(problem.in(options.profile.view()).view(), "; this run is not saved");
}

bool start() {
  if (options.profile.empty()) {
    say_not_training("training needs RUNTIME_PROFILE=FILE; this process is left to jemalloc");
    return false;
  }
  modules.note_all();
  profile::note_parent();
  profile::Profile profile;
  const bool exists = open_named(options.profile.c_str(), O_PATH).error() != ENOENT;
  Problem problem = exists ? load(options.profile.c_str(), profile) : Problem();
  if (!problem) problem = profile::find_other_build(profile);
  if (problem) {
    complain(problem);
    return false;
  }
  seccomp::probe();
  const int error = !options.uffd ? EPERM : seccomp::missing_essential() ? EPERM : trainer.construct().wires().start();
  if (error != 0) {
    say_not_training(kNeedsUserfaultfd, " (", options.uffd ? Line(Errno{error}).view() : "RUNTIME_UFFD is off",
                     "); this process is left to jemalloc");
  }
  choose_run_id();
  return has_started = error == 0;
}

bool is_on() { return has_started; }

namespace {

void reset_training_in_child() {
  if (!is_on()) return;
  trainer->reset_in_child();
  choose_run_id();
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetTraining{reset_training_in_child};

}  // namespace

Problem save(const leaks::Objects& objects) {
  if (trainer->has_missed())
    return Problem(0, "some objects could not be watched, so their bounds are unknown; ", kNeedsUserfaultfd);
  objects.for_each([](const leaks::Object& object) { trainer->note_scanned(object.tracked); });

  const std::span<Evidence* const> evidence = trainer->sites();
  Vector<uint64_t> leaky_starts;
  for (uint32_t id = 1; id < evidence.size(); ++id) {
    if (evidence[id] != nullptr && evidence[id]->run.lost != 0) leaky_starts.push_back(hash_of_start(StackId{id}));
  }
  std::ranges::sort(leaky_starts);
  const auto is_telling = [&](uint32_t id) {
    const profile::TrainingRun& run = evidence[id]->run;
    const auto [first, last] = std::equal_range(leaky_starts.begin(), leaky_starts.end(), hash_of_start(StackId{id}));
    return run.allocations >= kFewestAllocations || (run.live != 0 && last - first > 1);
  };

  Vector<uint32_t> ranking;
  for (uint32_t id = 1; id < evidence.size(); ++id) {
    const Evidence* site = evidence[id];
    if (site != nullptr && site->is_news && is_telling(id) && !stacks.is_cut(StackId{id})) ranking.push_back(id);
  }
  std::ranges::sort(ranking, std::greater{}, [&](uint32_t id) {
    const Evidence& site = *evidence[id];
    return std::tuple(site.run.live > profile::kEarlyObjects ? site.run.live * site.largest : 0, site.run.allocations,
                      ~id);
  });

  profile::SiteWriter writer;
  if (Problem problem = writer.begin()) return problem;
  for (const uint32_t id : ranking) {
    profile::Site* site = writer.site_of(StackId{id}, writer.sites_added() < kMostNewSites);
    if (site == nullptr) continue;
    profile::TrainingRun run = evidence[id]->run;
    run.id = run_id;
    site->add_run(run);
    site->largest = std::max(site->largest, evidence[id]->largest);
  }
  return writer.commit();
}

}  // namespace stanch::training
