#include "base/verdict.h"

#include "base/pages.h"

namespace stanch {
namespace {

using Cause = Verdict::Cause;
using Words = Text<24>;

Words size_words(uint64_t bytes) {
  if (bytes < kMiB) return Words(bytes / kKiB, " KiB");
  return bytes < kGiB ? Words(bytes / kMiB, " MiB") : Words(bytes / kGiB, '.', bytes % kGiB * 10 / kGiB, " GiB");
}

Words time_words(uint64_t seconds) {
  constexpr uint64_t kHour = 3600;
  if (seconds < 120) return Words(seconds, " s");
  if (seconds < 2 * kHour) return Words((seconds + 30) / 60, " min");
  return seconds < 48 * kHour ? Words((seconds + kHour / 2) / kHour, " hours") : Words(seconds / (24 * kHour), " days");
}

struct Explanation {
  std::string_view reason;
  std::string_view remedy;
  bool is_out_of_reach = false;
};

Explanation explain(Cause cause) {
  switch (cause) {
    case Cause::kObserving:
      return {"Stanch is only observing", "Set RUNTIME_MODE=hold"};
    case Cause::kDiskLimit:
      return {"the disk limit is reached", "Raise RUNTIME_SPILL_LIMIT or RUNTIME_SPILL_DIR_LIMIT, or free some space"};
    case Cause::kNoDisk:
      return {"there is no disk to put it on",
              "Set RUNTIME_SPILL_DIR to a directory on a disk that the service may write to"};
    case Cause::kNoPause:
      return {"its threads cannot be paused", "\"stanch doctor\" says how to allow that"};
    case Cause::kScattered:
      return {"jemalloc's heap, where no call stack stands out", "\"stanch check\" looks at every object", true};
    case Cause::kV8:
      return {"V8's heap", "Compare two heap snapshots, as from node --heapsnapshot-signal=SIGUSR2", true};
    case Cause::kGo:
      return {"Go's heap", "Compare two of pprof's heap profiles", true};
    case Cause::kJava:
      return {"Java's heap", "Compare two runs of jcmd PID GC.class_histogram, and set -Xmx", true};
    case Cause::kOwnMappings:
      return {"memory that it maps and manages itself", "Use its runtime's heap profiler", true};
    case Cause::kThreads:
      return {"the stacks of its threads", "Look for threads that never end", true};
    case Cause::kUnjoinedThreads:
      return {"the stacks of threads that ended and were never joined", "Join or detach each thread", true};
    default:
      return {"the program keeps using what it adds", "\"stanch-inspect sites\" says where it grows"};
  }
}

}  // namespace

Line Verdict::text() const {
  Line text;
  const Explanation why = explain(cause);
  const Words rate(size_words(growth_per_hour).view(), " an hour");
  if (state == State::kFine) {
    text << (growth_per_hour == 0 ? "fine: nothing keeps growing."
                                  : "fine: it is growing, but not for long enough to call that a leak.");
  } else if (state == State::kThrashing) {
    text << "thrashing: the program keeps using more memory than its limit holds, and spends much of its time waiting "
            "for the disk. Raise the limit.";
  } else if (state == State::kHolding) {
    text << "holding a leak";
    if (growth_per_hour != 0) text << " of " << rate.view();
    text << ": " << size_words(held_bytes).view() << " is out of RAM";
    if (disk_room != 0) text << ", and the disk has room for " << size_words(disk_room).view() << " more";
    if (seconds_of_disk) text << ", which will last " << time_words(*seconds_of_disk).view();
    text << '.';
  } else if (why.is_out_of_reach) {
    text << "not holding a leak: this process keeps growing where Stanch cannot help. About " << rate.view()
         << " went to " << why.reason << '.';
  } else {
    text << "not holding a leak of " << rate.view() << ": " << why.reason << '.';
  }
  if (cause == Cause::kObserving && held_bytes != 0)
    text << " Holding would save about " << size_words(held_bytes).view() << " by now.";
  if (state == State::kNotHolding && seconds_to_limit)
    text << " It will reach its memory limit in " << time_words(*seconds_to_limit).view() << '.';
  if (state == State::kNotHolding) text << ' ' << why.remedy << '.';
  if (needs_restart) text << " It needs a restart now.";
  return text;
}

}  // namespace stanch
