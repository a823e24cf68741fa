#include "policies/keeper/keeper.h"

#include "base/aging_parameters.h"
#include "base/counters.h"
#include "base/options.h"
#include "base/process_growth.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"

namespace stanch {
namespace {

/// After this many periods without a page fault, the host counts as quiet.
constexpr int kQuietPeriods = 3;

constexpr Duration kHurriedTick = 2ms;

bool has_last_things() { return Thread::own_descriptors().keeps_copies() || Pause::is_finishing(); }

}  // namespace

Keeper::Keeper() : state_(keeper_thread::setup.may_park_or_share) {
  state_.survey.refresh(now());

  for (const Counter gauge : {Counter::kSpilledBytes, Counter::kMergedBytes, Counter::kFrameBytes}) counter(gauge) = 0;
  sharing::make_all_private();
  heap->attach_keeper(
      [](Span& span, void* argument) {
        auto& state = *static_cast<KeeperState*>(argument);
        state.disk.inherit(span.run);
        Frames::inherit(span.run);
        if (!span.run.file_backed || span.pool == nullptr || !span.pool->watched) return;
        span.was_claimed = true;  // So it never becomes a spare, which has no pool.
        state.file_backed.push_back(span);
      },
      &state_);
}

Monitor* Keeper::start_monitor() {
  const bool is_wanted = options.uffd && keeper_thread::setup.may_park_or_share && !Monitor::is_barred();
  if (!is_wanted || sys::is_forbidden(SYS_ioctl) || sys::is_forbidden(SYS_ppoll) || Survey::is_overcommit_strict())
    return nullptr;
  Userfaultfd uffd = Userfaultfd::open();
  if (uffd.descriptor && monitor_.emplace(std::move(uffd)).error() != 0) monitor_.reset();
  return monitor_ ? &*monitor_ : nullptr;
}

Keeper::~Keeper() {
  hold_back_host(false);
  Pause::dismiss_helper();
  life_cycle_.abandon();
  pressure::set_thresholds(0, 0);
  supplier_.abandon();
  sharing::make_all_private();
  heap->trim_spares(Time::max());
  release_emptied();
  state_.disk.tidy(now());
  if (!keeper_thread::is_process_ending() || state_.disk.has_living_children()) rescue_.write_everything();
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

Outlook Keeper::outlook(bool grows) const {
  const Disk& disk = state_.disk;
  return {.has_disk = disk.works(),
          .disk_room = grows || !disk.is_unused() ? disk.room() + supplier_.in_stock() : 0,
          .can_overflow = disk.can_share() && !sharing_is_barred,
          .file_overflows = state_.conditions.file_bytes > state_.conditions.headroom,
          .stranded_bytes = state_.stranded_pages * kPageSize,
          .disk_waits = gauge_.all_disk_waits()};
}

double Keeper::seconds_of_disk(double own, double of_all) const {
  return state_.disk.seconds_left(own, of_all) + static_cast<double>(supplier_.in_stock()) / own;
}

void Keeper::forget_threads() {
  if (monitor_) monitor_->thread().forget();
}

Keeper::Next Keeper::step() {
  life_cycle_.survey_back_ends();
  gauge_.update();
  hold_back_host(true);
  if (now() - gauge_.last_fault() < 1s || process_growth::steps() != 0 || process_growth::is_suspect() ||
      process_growth::anonymous_bytes() == 0)
    process_growth::refresh();
  rescue_.step();
  release_emptied();
  supplier_.step();
  heap->trim_spares(now() - std::min<Duration>(pressure::period(), 1s));
  if (keeper_thread::setup.publishes_pinning) {
    state_.survey.refresh(now());
    state_.survey.publish_pinning();
  }

  const bool more =
      life_cycle_.step(now() - gauge_.last_fault() > kQuietPeriods * std::max<Duration>(options.stale, 50ms));
  hold_back_host(state_.conditions.leaving_bytes != 0);
  const bool hurried =
      sweep_.step(life_cycle_.may_merge_shared()) || keeper_thread::is_hurried.load(std::memory_order_relaxed);
  state_.frames.tidy(now());
  state_.disk.tidy(now());
  if constexpr (kChecksInvariants) heap->check_invariants();

  Thread::own_descriptors().release_closed();
  Pause::reap_helper();
  if (Thread::own_descriptors().is_lost() || state_.survey.credentials_changed() ||
      (monitor_ && (monitor_->thread().finished() || Monitor::is_barred())))
    return Next::kRestart;
  if (!is_needed()) return Next::kFinish;
  if (!more) heap->wait_for_work(hurried ? std::min(kHurriedTick, tick()) : tick());
  return Next::kGoOn;
}

void Keeper::hold_back_host(bool may_make_room) {
  outrun_since_ = state_.conditions.is_outrun() ? std::optional(outrun_since_.value_or(now())) : std::nullopt;
  const Time until = outrun_since_ && may_make_room ? *outrun_since_ + parameters::kWaitForKeeper : Time{};
  keeper_thread::host_waits_until = until > now() ? until : Time{};
}

Duration Keeper::tick() const {
  const bool is_busy = !state_.watches.empty() || gauge_.has_read();
  // On a host with no processor to spare, each step delays a request, which shows in the 99.9th percentile.
  const bool may_rest = !keeper_thread::is_accompanied() && !has_last_things() && !state_.conditions.overflows();
  const Duration longest = is_busy && state_.conditions.overflows()             ? parameters::kHurriedWatch / 2
                           : may_rest && !is_busy && state_.file_backed.empty() ? 800ms
                           : may_rest && now() - gauge_.last_fault() > 200ms    ? 400ms
                                                                                : 100ms;
  return std::clamp<Duration>(options.stale / 8, 1ms, std::min(longest, gauge_.next_look()));
}

bool Keeper::is_needed() {
  if (now() < need_check_at_) return true;
  need_check_at_ = now() + 1s;
  // A host whose last thread leaves by the bare exit call would otherwise be kept alive by ours.
  if (!Survey::host_directory()) return false;
  if (keeper_thread::is_keeper_required() || has_last_things()) return true;
  const bool has_nothing = state_.watches.empty() && state_.file_backed.empty() &&
                           counter(Counter::kSharedBytes) == 0 && !heap->has_spans_waiting() &&
                           !supplier_.is_in_demand();
  return !(std::exchange(had_nothing_, has_nothing) && has_nothing);
}

void Keeper::release_emptied() {
  constexpr int kMostPutOff = 64;
  int put_off = 0;
  while (Span* span = heap->take_emptied()) {
    life_cycle_.withdraw(*span);
    span->age.fault_epoch = 0;
    if (span->sweep_hook.is_linked()) sweep_.look_for_returns(*span);
    state_.forget(*span);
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

}  // namespace stanch
