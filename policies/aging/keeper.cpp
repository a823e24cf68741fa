#include "policies/aging/keeper.h"

#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"
#include "base/process_growth.h"
#include "policies/aging/aging.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"

namespace stanch {
namespace {

/// Bounds the records, mappings and time per tick that watching takes.
constexpr size_t kMostWatches = 4096;

/// How many periods the host must be idle before what was backed off gets another chance.
constexpr unsigned kIdlePeriods = 3;

/// Parking takes mappings too, and must not use up those that the merge will need.
constexpr size_t kLeastMappingsToMerge = 128;
constexpr Duration kHurriedTick = 2ms;
Duration tick() { return std::clamp<Duration>(pressure::period() / 8, 1ms, 100ms); }

constinit log::Once say_no_userfaultfd;

}  // namespace

Keeper::Keeper() : parking_error_(start_monitor()), private_watcher_(state_), sweep_(state_) {
  state_.survey.refresh(now());
  if (monitor_) parking_watcher_.emplace(state_, *monitor_);
  for (const Counter gauge : {Counter::kSpilledBytes, Counter::kMergedBytes, Counter::kFrameBytes}) counter(gauge) = 0;
  sharing::make_all_private();
  heap->attach_keeper(
      [](Span& span, void* argument) {
        auto& state = *static_cast<KeeperState*>(argument);
        state.disk.inherit(span.run);
        Frames::inherit(span.run);
        if (span.run.file_backed) state.file_backed.push_back(span);
      },
      &state_);
}

int Keeper::start_monitor() {
  if (!options.uffd || !aging::setup.may_park_or_share || Monitor::is_barred()) return 0;
  if (sys::is_forbidden(SYS_ioctl) || sys::is_forbidden(SYS_poll)) return EPERM;
  if (Survey::is_overcommit_strict()) return ENOMEM;
  Userfaultfd uffd = Userfaultfd::open();
  if (!uffd.descriptor) return uffd.descriptor.error();
  const int error = monitor_.emplace(std::move(uffd)).error();
  if (error != 0) monitor_.reset();
  return error;
}

Keeper::~Keeper() {
  Pause::dismiss_helper();
  if (parking_watcher_) parking_watcher_->abandon();
  private_watcher_.abandon();
  shared_watcher_.abandon();
  supplier_.abandon();
  sharing::make_all_private();
  heap->trim_spares(Time::max());
  release_emptied();
  state_.disk.tidy(now());
  if (!aging::is_process_ending() || state_.disk.has_living_children()) rescue_.write_everything();
  state_.file_backed.clear();
  heap->detach_keeper();
}

uint64_t Keeper::held_frame_bytes() const {
  const uint64_t on_disk = state_.frames.resident_bytes(true);
  uint64_t mapped = 0;
  for (const Span& span : state_.file_backed) {
    const auto pages = span.run.merged == Merged::kOnDisk ? state_.observer.read_pagemap(span.run.range) : std::nullopt;
    mapped += pages ? pages->read.count() * kPageSize : 0;
  }
  return state_.frames.resident_bytes(false) + (state_.observer.keeps_cache() ? std::min(on_disk, mapped) : on_disk);
}

KeeperStatus Keeper::status() const {
  return {.userfaultfd = monitor_.has_value(),
          .uffdio_move = monitor_ && monitor_->parking().detects_pins(),
          .fork_events = monitor_ && monitor_->parking().sees_every_fork(),
          .io_uring = state_.writer.uses_ring(),
          .pagemap = state_.observer.has_pagemap(),
          .disk_limit = state_.disk.limit(),
          .mappings = Survey::count_mappings(),
          .mapping_budget = state_.survey.mapping_budget(),
          .resident_frame_bytes = held_frame_bytes(),
          .observer = &state_.observer};
}

void Keeper::forget_threads() {
  if (monitor_) monitor_->thread().forget();
}

Keeper::Next Keeper::step() {
  state_.budget.advance(now());
  follow_pressure();
  process_growth::refresh();
  state_.relies_on_parking = parking_watcher_ && parking_watcher_->is_welcome();
  rescue_.step();
  release_emptied();
  supplier_.step();
  heap->trim_spares(now() - std::min<Duration>(pressure::period(), 1s));
  notice_idleness();
  if (aging::setup.publishes_pinning) {
    state_.survey.refresh(now());
    state_.survey.publish_pinning();
  }

  bool more = admit_due_spans();
  if (parking_watcher_) more |= parking_watcher_->step();
  more |= shared_watcher_.step();
  more |= private_watcher_.step();
  const bool hurried = sweep_.step(may_merge_shared_spans()) || aging::is_hurried.load(std::memory_order_relaxed);
  state_.frames.tidy(now());
  state_.disk.tidy(now());
  if constexpr (kChecksInvariants) heap->check_invariants();
  if (parking_error_ != 0 && !state_.file_backed.empty()) {
    say_no_userfaultfd("userfaultfd is not available (", Errno{parking_error_},
                       "), so growing sites live in the spill file; \"stanch doctor\" explains");
  }

  Thread::own_descriptors().release_closed();
  Pause::reap_helper();
  if (Thread::own_descriptors().is_lost() || state_.survey.credentials_changed() ||
      (monitor_ && (monitor_->thread().finished() || Monitor::is_barred())))
    return Next::kRestart;
  if (!is_needed()) return Next::kFinish;
  if (!more) heap->wait_for_work(hurried ? std::min(kHurriedTick, tick()) : tick());
  return Next::kGoOn;
}

bool Keeper::is_needed() {
  if (now() < need_check_at_) return true;
  need_check_at_ = now() + 1s;
  // A host whose last thread leaves by the bare exit call would otherwise be kept alive by ours.
  if (!Survey::host_directory()) return false;
  if (aging::is_keeper_required() || Thread::own_descriptors().keeps_copies() || Pause::is_finishing()) return true;
  const bool has_nothing =
      state_.watches == 0 && state_.file_backed.empty() && !heap->has_spans_waiting() && !supplier_.is_in_demand();
  return !(std::exchange(had_nothing_, has_nothing) && has_nothing);
}

void Keeper::release_emptied() {
  constexpr int kMostPutOff = 64;
  int put_off = 0;
  while (Span* span = heap->take_emptied()) {
    if (span->age.stage == Age::Stage::kParked) parking_watcher_->withdraw(*span);
    if (span->sweep_hook.is_linked()) {
      span->age.fault_epoch = 0;
      sweep_.look_for_returns(*span);
      span->sweep_hook.unlink();
    }
    state_.end_watch(*span);
    state_.note_stranded(*span, 0);
    if (supplier_.take_back(*span)) continue;
    Run& run = span->run;
    // The blocks are vacated only once nothing maps them. Anonymous memory amid a file's mapping splits it in three.
    if (run.file_backed) {
      sharing::forget(run);
      state_.survey.refresh(now());
      const bool splits = run.merged == Merged::kNo && heap->is_file_backed(run.range.begin - 1) &&
                          heap->is_file_backed(run.range.end());
      if (!run.is_unmapped && ((splits && !state_.survey.take_mappings(2)) || !Space::wipe(run.range, true))) {
        sys::advise(run.range, MADV_DONTNEED);
        heap->put_off_release(*span);
        if (++put_off == kMostPutOff) return;
        continue;
      }
      state_.frames.forget(run);
      state_.disk.rebind(run, nullptr);
    }
    if (!heap->release(*span)) return;
  }
}

bool Keeper::admit_due_spans() {
  const Time began = now();
  while (state_.watches < kMostWatches) {
    Span* span = heap->claim(began);
    if (span == nullptr) break;
    state_.survey.refresh(now());
    admit(*span);
    if (now() - began > 10ms) return true;
  }
  return false;
}

void Keeper::admit(Span& span) {
  count(Counter::kExaminedSpans);
  state_.drop_dead_pages(span);
  span.pool->history.forgive(now());
  if (now() < span.age.suspected_until && !pressure::is_tight()) return state_.postpone(span, pressure::period() / 4);
  const bool has_somewhere_to_go =
      state_.disk.is_accepting(now()) || state_.survey.has_swap() ||
      (is_worth_merging(span) && state_.survey.mappings_for_merging() >= kLeastMappingsToMerge);
  if (span.run.exempt || !state_.may_move_objects_of(span) || (!span.run.file_backed && !has_somewhere_to_go)) {
    return state_.postpone(span, pressure::period());
  }
  // A sparse span that is spilled already has only disk to gain from merging.
  if (span.run.shared && span.run.spilled && is_worth_merging(span) && may_merge_shared_spans())
    sharing::make_private(span.run.range);
  if (span.run.shared) return shared_watcher_.admit(span);
  if (const Duration delay = state_.delay_before_watch(span); delay > 0ns) return state_.postpone(span, delay);

  if (parking_watcher_ && parking_watcher_->suits(span)) {
    parking_watcher_->admit(span);
  } else {
    private_watcher_.admit(span);
  }
}

bool Keeper::may_merge_shared_spans() {
  return idle_periods_ >= kIdlePeriods && !pressure::is_tight() && counter(Counter::kSharedBytes) != 0 &&
         private_watcher_.may_merge_spilled();
}

void Keeper::follow_pressure() {
  if (now() >= pressure_check_at_) {
    const Time began = now();
    pressure::refresh();
    pressure_check_at_ = began + std::max<Duration>(pressure::is_tight() ? 20ms : 500ms, (now() - began) * 100);
  }
  scheduled_period_ = std::max(scheduled_period_, pressure::period());
  if (pressure::period() > scheduled_period_ / 4) return;
  scheduled_period_ = pressure::period();
  heap->bring_forward(now() + scheduled_period_);
}

/// What was hot while the host worked is stale once it rests, and a host that does nothing takes no faults.
void Keeper::notice_idleness() {
  const Duration period = std::max<Duration>(pressure::period(), 50ms);
  if (now() < idle_check_at_) return;
  idle_check_at_ = now() + period;
  state_.host_is_alone = !monitor_ && proc::number("/proc/self/status", "Threads:") == 2;
  const Duration cpu_time = read_clock(CLOCK_PROCESS_CPUTIME_ID) - read_clock(CLOCK_THREAD_CPUTIME_ID);
  const bool idle = cpu_time - std::exchange(host_cpu_time_, cpu_time) < period / 50 && !sweep_.host_is_reading_back();
  idle_periods_ = idle ? idle_periods_ + 1 : 0;
  // It lasts for a while only, since a host can use little time and still touch its data.
  state_.host_is_idle = idle_periods_ >= kIdlePeriods && idle_periods_ < kIdlePeriods + 16;
  if (idle_periods_ == kIdlePeriods) heap->bring_forward(now());
}

}  // namespace stanch
