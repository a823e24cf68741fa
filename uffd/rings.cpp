#include "uffd/rings.h"

#include "base/kernel/proc.h"

namespace stanch {

namespace {

/// A request that has completed twice hides one that is in flight. That one would have to take this long too.
constexpr Duration kStillness = 100ms;

/// Set once a ring has had more completions than requests, since its counts then no longer tell what is in flight.
constinit bool has_seen_surplus = false;

}  // namespace

bool Rings::are_idle(std::string_view host) {
  uint64_t counts = 0;
  const auto is_idle = [&](int descriptor) {
    std::optional<uint64_t> taken;
    std::optional<uint64_t> submitted;
    std::optional<uint64_t> completed;
    bool is_polling = false;
    const bool is_read =
        proc::for_each_line(Text<96>(host, "/fdinfo/", descriptor).c_str(), [&](std::string_view line) {
          is_polling = is_polling || line.starts_with("  op=");
          const std::string_view label = take_until(line, ':');
          if (label == "SqHead") taken = leading_number(trim(line));
          if (label == "SqTail") submitted = leading_number(trim(line));
          if (label == "CqTail") completed = leading_number(trim(line));
        });
    if (!is_read || !taken || !submitted || !completed) return false;
    // A busy ring's counts are read at different moments, so only a second look proves that there are too many.
    if (static_cast<int32_t>(*completed - *submitted) > 0)
      has_seen_surplus |= proc::number(Text<96>(host, "/fdinfo/", descriptor).c_str(), "SqTail:") == submitted;
    counts += *submitted + *completed;
    return submitted == taken && submitted == completed && !is_polling;
  };
  const bool is_idle_now =
      count_ == descriptors_.size() && std::ranges::all_of(descriptors_, is_idle) && !has_seen_surplus;
  if (std::exchange(counts_, counts) != counts || !is_idle_now || still_since_ == Time{}) still_since_ = now();
  return now() - still_since_ >= kStillness;
}

}  // namespace stanch
