#include "uffd/survey.h"

#include <sys/resource.h>

#include "base/counters.h"
#include "base/kernel/proc.h"
#include "base/log.h"
#include "base/options.h"
#include "base/random.h"
#include "uffd/run.h"

namespace stanch {
namespace {

/// A survey that took some time is not repeated for this many times as long.
constexpr int kRestFactor = 50;

constexpr std::array kPinningDevices{"/dev/vfio", "/dev/iommu", "/dev/infiniband/uverbs", "/dev/nvidia", "/dev/kfd"};

constinit log::Once say_out_of_mappings;

/// A later keeper need not read the modules again.
constinit UnseenCalls found_in_code;

}  // namespace

void Survey::refresh(Time now) {
  if (now < next_refresh_) return;
  read_mappings();
  read_limits();
  read_credentials();
  is_strict_ = is_overcommit_strict();
  has_swap_ = proc::number("/proc/meminfo", "SwapFree:").value_or(0) != 0;
  refreshed_at_ = now;
  next_refresh_ = now + (stanch::now() - now) * kRestFactor;
}

void Survey::refresh_if_older(Duration age) {
  if (now() - refreshed_at_ >= std::min(options.stale / 8, age)) refresh(now());
}

void Survey::read_mappings() {
  // The host keeps three eighths of the limit, however much of the rest is its own.
  mapping_budget_ = proc::number("/proc/sys/vm/max_map_count").value_or(65530) / 8 * 5;

  size_t mappings = 0;
  bool has_unknown_writers = false;
  mapped_rings_ = 0;
  code_ = 1;
  const bool complete = proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    ++mappings;
    if (line.is_code_of_a_module()) code_ = scramble(code_ + address_of(line.range.begin) + line.range.size);
    if (line.permissions != "rw-p") on_foreign_(line);
    has_unknown_writers |= line.name.starts_with("/[aio]") || line.name.starts_with("socket:[");
    if (line.name == "anon_inode:[io_uring]" && line.offset == 0 && !writer_.owns(line.range)) ++mapped_rings_;
  });
  if (complete) mappings_ = mappings;
  has_unknown_writers_ = !complete || has_unknown_writers;
}

void Survey::read_limits() {
  spare_address_space_ = UINT64_MAX;
  for (const auto& [resource, label] : {std::pair{RLIMIT_AS, "VmSize:"}, {RLIMIT_DATA, "VmData:"}}) {
    rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
    sys::call(SYS_prlimit64, 0, resource, nullptr, &limit);
    if (limit.rlim_cur == RLIM_INFINITY) continue;
    const uint64_t used = proc::number("/proc/thread-self/status", label).value_or(0) * kKiB;
    const uint64_t hosts = used - std::min(used, counter(Counter::kParkedBytes).load());
    spare_address_space_ = std::min(spare_address_space_, (limit.rlim_cur - std::min(limit.rlim_cur, hosts)) / 16);
  }
}

UnseenCalls Survey::unseen_calls() {
  refresh_if_older(4s);
  if (searched_code_ != code_ && now() >= next_search_) {
    if (found_in_code.read_new_modules()) {
      searched_code_ = code_;
    } else {
      next_search_ = now() + std::min<Duration>(options.stale, 1s);
    }
    if (found_in_code.advises) advises_unseen = true;
  }
  // Code that cannot be read may do anything.
  return searched_code_ == code_ ? found_in_code : UnseenCalls{true, true, true, true, true, false};
}

bool Survey::has_active_writers(bool minds_pins) {
  scan_descriptors();
  if (contexts_noted_ != 0 || has_unknown_writers_ || device_descriptor_ || (minds_pins && has_pinned_pages()))
    return true;
  if (rings_noted_ == 0 && mapped_rings_ == 0 && rings_.count() == 0) return false;
  // A ring cannot be asked once its descriptor is closed. It pins memory that VmPin leaves out if it lives in the
  // host's own pages, and so has no mapping, or if it has been given a ring of buffers.
  const bool are_plain = descriptors_known_ && rings_.count() == mapped_rings_ &&
                         std::cmp_less_equal(rings_noted_.load(), mapped_rings_) &&
                         (rings_noted_ != 0 || found_in_code.has_known_ring) && searched_code_ == code_ &&
                         !(minds_pins && (found_in_code.registers_buffers || sharing_is_barred));
  return !are_plain || !rings_.are_idle(host_directory().value_or(Text<64>()).view());
}

bool Survey::has_writers_now() {
  refresh(now());
  if (mapped_rings_ != 0) unseen_calls();
  return has_active_writers();
}

bool Survey::has_writers_despite(const Pause& /*pause*/, bool minds_pins) {
  if (found_in_code.sets_up_ring || rings_noted_ != 0) next_descriptor_scan_ = {};
  return has_active_writers(minds_pins);
}

bool Survey::is_overcommit_strict() { return proc::number("/proc/sys/vm/overcommit_memory") == 2; }

bool Survey::has_pinned_pages() { return proc::number("/proc/thread-self/status", "VmPin:") != 0; }

bool Survey::has_background_writers() {
  refresh(now());
  scan_descriptors();
  return rings_noted_ != 0 || has_unknown_writers_ || mapped_rings_ != 0 || rings_.count() != 0 || device_descriptor_ ||
         has_pinned_pages();
}

bool Survey::may_pin_for_long() {
  scan_descriptors();
  // A host that sets up its ring through libc's syscall() registers its buffers that way too. One whose code we have
  // seen to set it up would have been seen to register them.
  return (rings_.count() != 0 && rings_noted_ == 0 && !unseen_calls().has_known_ring) || device_descriptor_ ||
         proc::number("/proc/thread-self/status", "VmPin:").value_or(0) != 0;
}

size_t Survey::count_mappings() {
  size_t mappings = 0;
  proc::for_each_line("/proc/thread-self/maps", [&](std::string_view) { ++mappings; });
  return mappings;
}

void Survey::read_credentials() {
  uint64_t hash = 1;
  const Text<80> path(host_directory().value_or(Text<64>()).view(), "/status");
  const bool complete = proc::for_each_line(path.c_str(), [&](std::string_view value) {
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

std::optional<Text<64>> Survey::host_directory() {
  const auto runs_host_code = [](const Text<64>& directory) {
    bool runs = true;
    proc::for_each_line(Text<80>(directory.view(), "/stat").c_str(), [&](std::string_view line) {
      const bool is_ours =
          line.find(" (stanch-") != std::string_view::npos || line.find(" (iou-") != std::string_view::npos;
      line.remove_prefix(line.rfind(')') + 1);
      runs = !line.starts_with(" Z") && (!is_ours || directory.view() == "/proc/self");
    });
    return runs;
  };
  const Text<64> process("/proc/self");
  if (runs_host_code(process)) return process;

  // The main thread has exited. A listing can skip threads while others exit, so an empty one is taken twice.
  std::optional<Text<64>> found;
  for (int listing = 0; listing < 2 && !found; ++listing) {
    const bool complete = proc::for_each_numbered("/proc/self/task", [&](int id) {
      if (const Text<64> thread("/proc/self/task/", id); !found && runs_host_code(thread)) found = thread;
    });
    if (!complete) return process;
  }
  return found;
}

void Survey::scan_descriptors() {
  const Time began = now();
  if (began < next_descriptor_scan_) return;
  const Text<64> host = host_directory().value_or(Text<64>());
  Rings rings = rings_;
  rings.clear();

  bool device = false;
  descriptors_known_ = proc::for_each_numbered(Text<80>(host.view(), "/fd").c_str(), [&](int fd) {
    // Some rings and devices pin memory without mapping anything or showing in VmPin.
    std::array<char, 32> target{};
    sys::call(SYS_readlinkat, AT_FDCWD, Text<96>(host.view(), "/fd/", fd).c_str(), target.data(), target.size() - 1);
    const std::string_view name = target.data();
    if (name == "anon_inode:[io_uring]") rings.add(fd);
    device = device || std::ranges::any_of(kPinningDevices, [&](const char* start) { return name.starts_with(start); });
    // The wrappers see O_DIRECT being asked for, but not a descriptor that was inherited or received.
    if (!wants_direct_io_ || uses_direct_io || !name.starts_with('/')) return;
    if ((proc::number(Text<96>(host.view(), "/fdinfo/", fd).c_str(), "flags:", 8).value_or(0) & O_DIRECT) != 0)
      uses_direct_io = true;
  });
  if (!descriptors_known_) return;
  rings_ = rings;
  device_descriptor_ = device;
  next_descriptor_scan_ = began + (now() - began) * kRestFactor;
}

bool Survey::has_used_direct_io() {
  if (!std::exchange(wants_direct_io_, true)) next_descriptor_scan_ = {};
  scan_descriptors();
  return uses_direct_io || !descriptors_known_;
}

}  // namespace stanch
