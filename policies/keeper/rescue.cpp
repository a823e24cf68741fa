#include "policies/keeper/rescue.h"

#include "base/kernel/proc.h"
#include "base/log.h"
#include "base/options.h"
#include "base/signals.h"
#include "policies/heap/doubt.h"
#include "policies/heap/sharing.h"
#include "policies/heap/space.h"

namespace stanch {
namespace {

constinit log::Once say_write_failed;

/// A forked process has no descriptor for the file, and so cannot hear of the failure from the kernel. One that cannot
/// take our signal is ended, since it would go on to read wrong bytes.
void warn_other_processes(const Segment& segment) {
  std::array<char, sizeof(Path)> name{};
  if (!sys::call(SYS_readlinkat, AT_FDCWD, Text<48>("/proc/thread-self/fd/", segment.descriptor()).c_str(), name.data(),
                 name.size() - 1))
    return;
  proc::for_each_numbered("/proc", [&](int id) {
    const Text<48> status("/proc/", id, "/status");
    bool is_ours = id == sys::process_id();
    proc::for_each_line(Text<48>("/proc/", id, "/comm").c_str(),
                        [&](std::string_view line) { is_ours |= line.starts_with("stanch-"); });
    if (is_ours) return;
    const auto maps_it = [&] {
      bool found = false;
      proc::for_each_line(Text<48>("/proc/", id, "/maps").c_str(), [&](std::string_view line) {
        const proc::MapsLine mapping(line);
        found |= mapping.range.overlaps(segment.region()) && mapping.name == name.data();
      });
      return found;
    };
    if (!maps_it()) return;
    const auto has_bus = [&](std::string_view label) {
      return (proc::number(status.c_str(), label, 16).value_or(0) & signal_bit(SIGBUS)) != 0;
    };
    siginfo_t warning{};
    warning.si_code = SI_QUEUE;
    warning.si_value.sival_int = doubt::kWarning;
    // A fork or a handler blocks signals for a moment.
    for (int tries = 0; tries < 100 && has_bus("SigBlk:"); ++tries) sleep_for(1ms);
    const int signal = has_bus("SigCgt:") && !has_bus("SigBlk:") ? SIGBUS : SIGKILL;
    // It may have called exec meanwhile, and so lost both the handler and the mapping.
    if (maps_it()) sys::call(SYS_rt_sigqueueinfo, id, signal, &warning);
  });
}

}  // namespace

void Rescue::step() {
  const Time began = now();
  take_errors(began >= next_question_);
  // Under an overlay, asking may commit the journal.
  if (began >= next_question_)
    next_question_ = began + std::min<Duration>((now() - began) * 200, pressure::is_tight() ? 20ms : 1000ms);
}

void Rescue::write_everything() {
  state_.disk.sync_shared_segments();
  take_errors(false);
}

void Rescue::take_errors(bool asks_kernel) {
  state_.disk.take_write_errors(asks_kernel,
                                [&](const Segment& segment, int error) { copy_unwritten_pages(segment, error); });
}

void Rescue::copy_unwritten_pages(const Segment& segment, int error) {
  size_t lost_pages = 0;
  sharing_is_barred = true;
  for_each_span_in(segment.region(), [&](Span& span) {
    // Only the keeper releases a span that maps a segment.
    if (span.run.segment != &segment || span.state == Span::State::kUnused) return;
    // Near the limit, a page can be written to, written back and dropped again between two looks.
    const bool is_on_disk = span.age.stage == Age::Stage::kSettled && span.run.shared && !pressure::is_tight() &&
                            state_.observer.touched(span.run).empty();
    if (!is_on_disk) lost_pages += doubt::settle(span);
  });
  sharing::make_all_private();
  if (state_.disk.has_living_children()) warn_other_processes(segment);
  state_.disk.report_failure(error);
  if (lost_pages == 0) return;
  say_write_failed("a write to ", Quoted{options.spill_dir.view()}, " failed (", Errno{error},
                   ") after the kernel had dropped ", Bytes{lost_pages * kPageSize},
                   " of the pages that it may concern. The program gets SIGBUS if it touches them");
}

}  // namespace stanch
