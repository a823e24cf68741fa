#include "runtime/report/growth_account.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/kernel/memory_split.h"
#include "base/kernel/proc.h"
#include "base/log.h"
#include "base/options.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "base/trend.h"
#include "policies/heap/space.h"
#include "runtime/loader/loaded_objects.h"

namespace stanch::report {
namespace {

struct Reading {
  MemorySplit split;
  Time time{};
};

struct Account {
  std::array<Trend, kHolderNames.size()> trends;
  std::optional<Reading> when_suspected;
  Time due{};
  bool has_failed = false;  ///< The last reading did.
};
constinit Account account;
constinit bool has_v8 = false;
constinit log::Once say_out_of_reach;

/// Our sites count with what they have out of RAM.
std::optional<MemorySplit> read_split() {
  std::optional<MemorySplit> split = MemorySplit::read("/proc/thread-self/smaps", all_heap_addresses());
  if (!split) return split;
  // Parked pages lie in mappings of their own.
  (*split)[Holder::kMappings] -= std::min((*split)[Holder::kMappings], counter(Counter::kParkedBytes).load());
  (*split)[Holder::kSites] = counter(Counter::kSpanBytes) + counter(Counter::kCyclicBytes);
  return split;
}

bool has_loaded(std::string_view file) {
  bool found = false;
  proc::for_each_line("/proc/thread-self/maps", [&](std::string_view line) { found = found || line.ends_with(file); });
  return found;
}

Line explain_stacks(const MemorySplit& before, const MemorySplit& now) {
  const uint64_t threads = proc::number("/proc/self/status", "Threads:").value_or(0);
  if (now.stacks > before.stacks && now.stacks > 2 * threads)
    return Line("the stacks of ", now.stacks - threads,
                " threads that ended and were never joined. Join or detach each thread");
  return Line("the stacks of its ", threads, " threads. Look for threads that never end");
}

Line explain_mappings(uint64_t growth, uint64_t growth_of_go_heap) {
  if (growth_of_go_heap > growth / 2) return Line("Go's heap. Compare two of pprof's heap profiles");
  if (has_v8) return Line("V8's heap. Compare two heap snapshots, as from node --heapsnapshot-signal=SIGUSR2");
  if (has_loaded("/libjvm.so"))
    return Line("Java's heap. Compare two runs of jcmd PID GC.class_histogram, and set -Xmx");
  return Line("memory that it maps and manages itself. Use its runtime's heap profiler");
}

void say_if_out_of_reach(const Reading& before, const Reading& now) {
  const auto rise = [](uint64_t from, uint64_t to) { return to - std::min(from, to); };
  const auto growth = [&](Holder holder) { return rise(before.split[holder], now.split[holder]); };
  const Holder largest = std::max({Holder::kMappings, Holder::kStacks, Holder::kMalloc},
                                  [&](Holder one, Holder other) { return growth(one) < growth(other); });
  const uint64_t all =
      growth(Holder::kSites) + growth(Holder::kMalloc) + growth(Holder::kMappings) + growth(Holder::kStacks);
  if (growth(largest) <= std::max<uint64_t>(all / 2, 8 * kMiB)) return;
  const Line what =
      largest == Holder::kStacks ? explain_stacks(before.split, now.split)
      : largest == Holder::kMappings
          ? explain_mappings(growth(largest), rise(before.split.go_heap_bytes, now.split.go_heap_bytes))
          : Line("jemalloc's heap, where no call stack stands out. \"stanch check\" looks at every object");
  say_out_of_reach("this process keeps growing where Stanch cannot help: ", Bytes{round_down(growth(largest), kMiB)},
                   " in the last ", (now.time - before.time + 500ms) / 1s, " s went to ", what.view());
}

void reset_account_in_child() {
  if (account.due != Time{}) account = {};
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetAccount{reset_account_in_child};

}  // namespace

void look_for_v8() { has_v8 = find_definer("_ZN2v87Isolate10GetCurrentEv").has_value(); }

void follow_growth() {
  const Time began = now();
  if (!process_growth::is_suspect()) account.when_suspected.reset();
  const bool is_newly_suspect = process_growth::is_suspect() && !account.when_suspected;
  if (began < account.due && (!is_newly_suspect || account.has_failed)) return;
  const Duration cpu_time = read_clock(CLOCK_THREAD_CPUTIME_ID);
  const std::optional<MemorySplit> split = read_split();
  // Reading takes the process's lock on its mappings, and long where there are many.
  const Duration cost = read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_time;
  const bool is_awaited = process_growth::is_suspect() && !say_out_of_reach.was_said();
  account.due = began + std::max<Duration>({options.stale, 1s, cost * (is_awaited ? 10 : 1000)});
  account.has_failed = !split;
  if (!split) return;

  const Reading reading{*split, began};
  for (size_t holder = 0; holder < account.trends.size(); ++holder)
    account.trends[holder].note(reading.split.bytes[holder], began);
  if (is_newly_suspect) account.when_suspected = reading;
  if (account.when_suspected && process_growth::is_sustained()) say_if_out_of_reach(*account.when_suspected, reading);
}

void write_holders(JsonWriter& json) {
  const std::optional<MemorySplit> split = read_split();
  if (!split) return;
  json.key("holders").object([&] {
    for (size_t holder = 0; holder < kHolderNames.size(); ++holder) {
      json.key(kHolderNames[holder]).object([&] {
        json.key("bytes").value(split->bytes[holder]);
        if (account.due != Time{})
          json.key("bytes_per_hour").value(account.trends[holder].per_hour(split->bytes[holder], now()));
      });
    }
  });
}

}  // namespace stanch::report
