#include "uffd/survey.h"

#include "base/kernel/proc.h"
#include "base/log.h"
#include "base/random.h"

namespace stanch {
namespace {

/// A survey that took some time is not repeated for this many times as long.
constexpr int kRestFactor = 50;

constinit log::Once say_out_of_mappings;

}  // namespace

void Survey::refresh(Time now) {
  if (now < next_refresh_) return;
  read_mappings();
  read_credentials();
  next_refresh_ = now + (stanch::now() - now) * kRestFactor;
}

void Survey::read_mappings() {
  // The host keeps three eighths of the limit, however much of the rest is its own.
  mapping_budget_ = proc::number("/proc/sys/vm/max_map_count").value_or(65530) / 8 * 5;

  size_t mappings = 0;
  bool rings = false;
  const bool complete = proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    ++mappings;
    if (line.permissions != "rw-p") on_foreign_(line.range);
    const bool is_ring = line.name == "anon_inode:[io_uring]" || line.name.starts_with("/[aio]");
    rings = rings || (is_ring && !writer_.owns(line.range));
  });
  if (complete) mappings_ = mappings;
  may_have_rings_ = !complete || rings;
}

bool Survey::has_pinned_pages() { return proc::number("/proc/thread-self/status", "VmPin:") != 0; }

bool Survey::has_background_writers() {
  refresh(now());
  return may_have_rings_ || has_pinned_pages();
}

void Survey::read_credentials() {
  uint64_t hash = 1;
  const bool complete = proc::for_each_line("/proc/self/status", [&](std::string_view line) {
    std::string_view value = line;
    const std::string_view label = take_until(value, ':');
    if (label == "Uid" || label == "Gid") {
      // The real and saved ids. A host that only borrows an effective id has given nothing up.
      hash = scramble(hash + take_number(value = trim(value)).value_or(0));
      take_number(value = trim(value));
      hash = scramble(hash + take_number(value = trim(value)).value_or(0));
    } else if (label == "CapPrm" || label == "Seccomp_filters") {
      hash = scramble(hash + leading_number(trim(value), 16).value_or(0));
    }
  });
  if (!complete) return;
  credentials_changed_ = credentials_ != 0 && credentials_ != hash;
  if (credentials_ == 0) credentials_ = hash;
}

bool Survey::take_mappings(size_t added) {
  if (mappings_ + added > mapping_budget_) {
    say_out_of_mappings("the process is near its limit on mappings, so some stale pages stay in RAM. ",
                        "The sysctl vm.max_map_count raises it");
    return false;
  }
  mappings_ += added;
  return true;
}

bool Survey::has_used_direct_io(Time now) {
  if (direct_io_ || now < next_descriptor_scan_) return direct_io_;
  const bool complete = proc::for_each_numbered("/proc/self/fdinfo", [&](int fd) {
    const uint64_t flags = proc::number(Text<64>("/proc/self/fdinfo/", fd).c_str(), "flags:", 8).value_or(0);
    direct_io_ = direct_io_ || (flags & O_DIRECT) != 0;
  });
  if (complete) next_descriptor_scan_ = now + (stanch::now() - now) * kRestFactor;
  return direct_io_ || !complete;
}

}  // namespace stanch
