#include "tools/inspect/traces/moments.h"

#include "base/text.h"

namespace stanch::inspect {

using trace::Tag;

/// A teardown is a run of frees with no allocation and only a few stores between them, which ends most of the nodes
/// for good.
uint64_t time_before_teardown(const Trace& trace) {
  constexpr uint64_t kMostStoresBetweenFrees = 16;
  struct Start {
    uint64_t time = 0;
    uint64_t live = 0;
  };
  std::optional<Start> run;
  std::optional<Start> teardown;
  uint64_t live = 0;
  uint64_t stores = 0;
  uint64_t built_at = 0;
  trace.replay([&](const Record& record) {
    if (record.tag == Tag::kFree || record.tag == Tag::kUndeclare) {
      if (!run || stores > kMostStoresBetweenFrees) run = {built_at, live};
      stores = 0;
      live -= live != 0 ? 1 : 0;
      if (!teardown && live * 2 < run->live) teardown = run;
    } else if (record.tag == Tag::kAllocate || record.tag == Tag::kDeclare || record.tag == Tag::kMove) {
      live += record.tag != Tag::kMove ? 1 : 0;
      run.reset();
      if (teardown && live * 2 >= teardown->live) teardown.reset();
      built_at = record.time;
    } else if (record.tag == Tag::kStore) {
      ++stores;
      built_at = record.time;
    }
    return true;
  });
  return teardown ? teardown->time : built_at;
}

uint64_t time_of(const Trace& trace, const std::string& moment) {
  if (moment.empty()) return time_before_teardown(trace);
  if (moment == "end") return trace.end_time;
  if (moment.find_first_not_of("0123456789") == std::string::npos)
    return std::min(leading_number(moment).value_or(UINT64_MAX), trace.end_time);
  std::optional<uint64_t> time;
  trace.replay([&](const Record& record) {
    if (record.tag == Tag::kMark && record.bytes == moment) time = record.time;
    return true;
  });
  if (!time) throw Failure(Line(Quoted{moment}, " is not a time, a mark in the trace, or end").c_str());
  return *time;
}

}  // namespace stanch::inspect
