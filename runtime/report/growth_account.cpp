#include "runtime/report/growth_account.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/kernel/memory_split.h"
#include "base/kernel/proc.h"
#include "base/options.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "base/trend.h"
#include "policies/heap/space.h"
#include "runtime/loader/loaded_objects.h"

#include <numeric>

namespace stanch::report {
namespace {

struct Account {
  std::array<Trend, kHolderNames.size()> trends;
  std::optional<MemorySplit> older;
  MemorySplit newer;
  Verdict::Cause cause = Verdict::Cause::kInUse;
  Time due{};
};
constinit Account account;
constinit bool has_v8 = false;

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

Verdict::Cause cause_between(const MemorySplit& before, const MemorySplit& now) {
  using enum Verdict::Cause;
  const auto rise = [](uint64_t from, uint64_t to) { return to - std::min(from, to); };
  const auto growth = [&](Holder holder) { return rise(before[holder], now[holder]); };
  const Holder largest = std::max({Holder::kSites, Holder::kMappings, Holder::kStacks, Holder::kMalloc},
                                  [&](Holder one, Holder other) { return growth(one) < growth(other); });
  if (largest == Holder::kSites) return kInUse;
  if (largest == Holder::kMalloc) return kScattered;
  if (largest == Holder::kStacks)
    return now.stacks > 2 * proc::number("/proc/self/status", "Threads:").value_or(0) ? kUnjoinedThreads : kThreads;
  if (rise(before.go_heap_bytes, now.go_heap_bytes) > growth(largest) / 2) return kGo;
  return has_v8 ? kV8 : has_loaded("/libjvm.so") ? kJava : kOwnMappings;
}

/// What has grown in RAM since the earlier of two readings, which move on as the process grows.
void note_cause(MemorySplit split) {
  split[Holder::kSites] -=
      std::min(split[Holder::kSites], process_growth::bytes_in_files() + counter(Counter::kMergedBytes));
  const auto total = [](const MemorySplit& each) {
    return std::accumulate(each.bytes.begin(), each.bytes.end(), uint64_t{0});
  };
  // Until there has been growth between two readings, the largest holder is the best guess.
  const bool has_grown = account.older && total(split) >= total(*account.older) + 2 * kMiB;
  if (has_grown || !account.older) account.cause = cause_between(account.older.value_or(MemorySplit{}), split);
  if (!account.older) account.older = account.newer = split;
  if (total(split) >= total(account.newer) + std::max<uint64_t>(16 * kMiB, total(split) / 8))
    account.older = std::exchange(account.newer, split);
}

void reset_account_in_child() {
  if (account.due != Time{}) account = {};
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetAccount{reset_account_in_child};

}  // namespace

void look_for_v8() { has_v8 = find_definer("_ZN2v87Isolate10GetCurrentEv").has_value(); }

void follow_growth() {
  const Time began = now();
  if (began < account.due) return;
  const Duration cpu_time = read_clock(CLOCK_THREAD_CPUTIME_ID);
  const std::optional<MemorySplit> split = read_split();
  // Reading takes the process's lock on its mappings, and long where there are many.
  const Duration cost = read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_time;
  account.due = began + std::max<Duration>({process_growth::is_suspect() ? options.stale / 4 : options.stale, 1s,
                                            cost * (process_growth::is_suspect() ? 200 : 1000)});
  if (!split) return;
  for (size_t holder = 0; holder < account.trends.size(); ++holder)
    account.trends[holder].note(split->bytes[holder], began);
  note_cause(*split);
}

Verdict::Cause cause_of_growth() { return account.cause; }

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
