#include "uffd/rings.h"

#include "base/kernel/proc.h"

namespace stanch {

bool Rings::are_idle(std::string_view host) {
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
      has_seen_multishot_ |= proc::number(Text<96>(host, "/fdinfo/", descriptor).c_str(), "SqTail:") == submitted;
    return submitted == taken && submitted == completed && !is_polling;
  };
  return count_ == descriptors_.size() && std::ranges::all_of(descriptors_, is_idle) && !has_seen_multishot_;
}

}  // namespace stanch
