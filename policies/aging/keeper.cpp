#include "policies/aging/keeper.h"

#include "base/counters.h"
#include "base/log.h"
#include "policies/aging/aging.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

/// Bounds the records, mappings and time per tick that watching takes.
constexpr size_t kMostWatches = 4096;

/// How many periods the host must be idle before what was backed off gets another chance.
constexpr unsigned kIdlePeriods = 3;

constexpr Duration kHurriedTick = 2ms;
Duration tick() { return std::clamp<Duration>(options.stale / 8, 1ms, 100ms); }

constinit log::Once say_no_userfaultfd;

}  // namespace

Keeper::Keeper()
    : parking_error_(start_monitor()),
      pagemap_route_(ledger_, monitor_ ? monitor_->thread().id() : 0),
      sweep_(ledger_) {
  ledger_.survey.refresh(now());
  if (monitor_) parking_route_.emplace(ledger_, *monitor_);
  for (const Counter gauge : {Counter::kSpilledBytes, Counter::kMergedBytes, Counter::kFrameBytes}) counter(gauge) = 0;
  heap->attach_keeper(
      [](Span& span, void* argument) {
        auto& ledger = *static_cast<Ledger*>(argument);
        ledger.disk.inherit(span.run);
        Frames::inherit(span.run);
        if (span.run.file_backed) ledger.file_backed.push_back(span);
      },
      &ledger_);
}

int Keeper::start_monitor() {
  if (!options.uffd || options.mode != Mode::kEnforce) return 0;
  if (sys::is_forbidden(SYS_ioctl) || sys::is_forbidden(SYS_poll)) return EPERM;
  if (Survey::is_overcommit_strict()) return ENOMEM;
  Userfaultfd uffd = Userfaultfd::open();
  if (!uffd.descriptor) return uffd.descriptor.error();
  const int error = monitor_.emplace(std::move(uffd)).error();
  if (error != 0) monitor_.reset();
  return error;
}

Keeper::~Keeper() {
  if (parking_route_) parking_route_->abandon();
  pagemap_route_.abandon();
  heap->trim_spares(Time::max());
  release_emptied();
  ledger_.file_backed.clear();
  heap->detach_keeper();
}

KeeperStatus Keeper::status() const {
  return {.userfaultfd = monitor_.has_value(),
          .uffdio_move = monitor_ && monitor_->parking().detects_pins(),
          .fork_events = monitor_ && monitor_->parking().sees_every_fork(),
          .io_uring = ledger_.writer.uses_ring(),
          .pagemap = ledger_.observer.has_pagemap(),
          .disk_limit = ledger_.disk.limit(),
          .mappings = Survey::count_mappings(),
          .mapping_budget = ledger_.survey.mapping_budget(),
          .resident_frame_bytes = ledger_.frames.resident_bytes(),
          .observer = &ledger_.observer};
}

void Keeper::forget_threads() {
  if (monitor_) monitor_->thread().forget();
}

Keeper::Next Keeper::step() {
  ledger_.budget.advance(now());
  release_emptied();
  heap->trim_spares(now() - std::min<Duration>(options.stale, 1s));
  notice_idleness();
  if (options.mode == Mode::kTrain) {
    ledger_.survey.refresh(now());
    ledger_.survey.publish_pinning();
  }

  bool more = admit_due_spans();
  if (parking_route_) more |= parking_route_->step();
  more |= pagemap_route_.step();
  const bool hurried = sweep_.step();
  ledger_.frames.tidy(now());
  ledger_.disk.tidy(now());
  if constexpr (kChecksInvariants) heap->check_invariants();
  if (parking_error_ != 0 && !ledger_.disk.is_unused()) {
    say_no_userfaultfd("userfaultfd is not available (", Errno{parking_error_},
                       "), so stale pages take the pagemap route; \"stanch doctor\" explains");
  }

  if (ledger_.survey.credentials_changed()) return Next::kRestart;
  if (!is_needed()) return Next::kFinish;
  if (!more) heap->wait_for_work(hurried ? std::min(kHurriedTick, tick()) : tick());
  return Next::kGoOn;
}

bool Keeper::is_needed() {
  if (now() < need_check_at_) return true;
  need_check_at_ = now() + 1s;
  // A host whose last thread leaves by the bare exit call would otherwise be kept alive by ours.
  if (!Survey::host_directory()) return false;
  if (aging::is_keeper_required()) return true;
  const bool has_nothing = ledger_.watches == 0 && ledger_.file_backed.empty() && !heap->has_spans_waiting();
  return !(std::exchange(had_nothing_, has_nothing) && has_nothing);
}

void Keeper::release_emptied() {
  constexpr int kMostPutOff = 64;
  int put_off = 0;
  while (Span* span = heap->take_emptied()) {
    if (span->age.stage == Age::Stage::kParked) parking_route_->withdraw(*span);
    if (span->sweep_hook.is_linked()) {
      span->age.fault_epoch = 0;
      sweep_.look_for_returns(*span);
      span->sweep_hook.unlink();
    }
    ledger_.end_watch(*span);
    Run& run = span->run;
    // The blocks are vacated only once nothing maps them. Anonymous memory amid a file's mapping splits it in three.
    if (run.file_backed) {
      ledger_.survey.refresh(now());
      const bool splits = run.merged == Merged::kNo && heap->is_file_backed(run.range.begin - 1) &&
                          heap->is_file_backed(run.range.end());
      if ((splits && !ledger_.survey.take_mappings(2)) || !Space::wipe(run.range, true)) {
        sys::advise(run.range, MADV_DONTNEED);
        heap->put_off_release(*span);
        if (++put_off == kMostPutOff) return;
        continue;
      }
      ledger_.frames.forget(run);
      ledger_.disk.rebind(run, nullptr);
    }
    if (!heap->release(*span)) return;
  }
}

bool Keeper::admit_due_spans() {
  const Time began = now();
  while (ledger_.watches < kMostWatches) {
    Span* span = heap->claim(began);
    if (span == nullptr) break;
    ledger_.survey.refresh(now());
    admit(*span);
    if (now() - began > 10ms) return true;
  }
  return false;
}

void Keeper::admit(Span& span) {
  ledger_.drop_dead_pages(span);
  History& history = span.pool->history;
  history.forgive(now());
  const bool has_somewhere_to_go =
      ledger_.disk.is_accepting(now()) || ledger_.survey.has_swap() || is_worth_merging(span);
  if (span.run.exempt || (!span.run.file_backed && !has_somewhere_to_go)) {
    return ledger_.postpone(span, options.stale);
  }
  if (!ledger_.host_is_idle) {
    if (now() < history.resumes_at()) return ledger_.postpone(span, history.resumes_at() - now());
    if (history.is_costly() && ledger_.budget.owes_for_returns()) return ledger_.postpone(span, 2 * options.stale);
    if (!ledger_.budget.admits(history.heat()))
      return ledger_.postpone(span, options.stale / 2 + span.age.backoff_delay());
  }
  if (parking_route_ && parking_route_->suits(span)) {
    parking_route_->admit(span);
  } else {
    pagemap_route_.admit(span);
  }
}

/// What was hot while the host worked is stale once it rests, and a host that does nothing takes no faults.
void Keeper::notice_idleness() {
  const Duration period = std::max<Duration>(options.stale, 50ms);
  if (now() < idle_check_at_) return;
  idle_check_at_ = now() + period;
  const Duration ours = read_clock(CLOCK_THREAD_CPUTIME_ID) + (monitor_ ? monitor_->thread().cpu_time() : 0ns);
  const Duration cpu_time = read_clock(CLOCK_PROCESS_CPUTIME_ID) - ours;
  const bool idle = cpu_time - std::exchange(host_cpu_time_, cpu_time) < period / 50 && !sweep_.host_is_reading_back();
  idle_periods_ = idle ? idle_periods_ + 1 : 0;
  // It lasts for a while only, since a host can use little time and still touch its data.
  ledger_.host_is_idle = idle_periods_ >= kIdlePeriods && idle_periods_ < kIdlePeriods + 16;
  if (idle_periods_ == kIdlePeriods) heap->bring_forward(now());
}

}  // namespace stanch
