#include "base/kernel/memory_limit.h"

#include "base/kernel/proc.h"

namespace stanch {
namespace {

uint64_t less(uint64_t value, uint64_t amount) { return value - std::min(value, amount); }

bool lists(std::string_view list, std::string_view name) {
  while (!list.empty()) {
    if (take_until(list, ',') == name) return true;
  }
  return false;
}

/// mountinfo writes a space as a backslash and three octal digits.
Path unescaped(std::string_view text) {
  Path path;
  for (path << take_until(text, '\\'); text.size() >= 3; path << take_until(text, '\\')) {
    path << static_cast<char>(leading_number({text.data(), 3}, 8).value_or('?'));
    text.remove_prefix(3);
  }
  return path;
}

MemoryLimit read_machine(std::string_view root) {
  MemoryLimit machine;
  bool has_available = false;
  proc::for_each_line(Path(root, "/proc/meminfo").c_str(), [&](std::string_view line) {
    const std::string_view label = take_until(line, ':');
    const uint64_t bytes = leading_number(trim(line)).value_or(0) * kKiB;
    if (label == "MemTotal") machine.limit = bytes;
    if (label != "MemAvailable") return;
    machine.headroom = machine.headroom_without_cache = bytes;
    has_available = true;
  });
  return has_available ? machine : MemoryLimit{};
}

std::optional<uint64_t> figure_of(std::string_view directory, const char* file, std::string_view label = {}) {
  return proc::number(Path(directory, "/memory.", file).c_str(), label);
}

uint64_t limit_of(std::string_view directory, bool is_v1) {
  const auto limit = [&](const char* file, std::string_view label = {}) {
    return figure_of(directory, file, label).value_or(UINT64_MAX);
  };
  // The files of v2 say "max" for no limit. In v1, the statistics also give the limit of ancestors that are hidden.
  return is_v1 ? std::min(limit("limit_in_bytes"), limit("stat", "hierarchical_memory_limit "))
               : std::min(limit("max"), limit("high"));
}

/// Nothing if the cgroup's memory is not counted, or is more than `most_usage`.
std::optional<MemoryLimit> read_cgroup(std::string_view directory, bool is_v1, uint64_t limit,
                                       uint64_t most_usage = UINT64_MAX) {
  const std::optional<uint64_t> usage = figure_of(directory, is_v1 ? "usage_in_bytes" : "current");
  if (!usage) return std::nullopt;

  uint64_t cache = 0;
  uint64_t slab = 0;
  uint64_t mapped = 0;
  uint64_t shared_memory = 0;
  uint64_t unwritten = 0;
  proc::for_each_line(Path(directory, "/memory.stat").c_str(), [&](std::string_view line) {
    const std::string_view label = take_until(line, ' ');
    const auto bytes_if = [&](std::string_view in_v2, std::string_view in_v1) {
      return label == (is_v1 ? in_v1 : in_v2) ? leading_number(line).value_or(0) : 0;
    };
    cache += bytes_if("active_file", "total_active_file") + bytes_if("inactive_file", "total_inactive_file");
    slab += bytes_if("slab_reclaimable", "-");
    mapped += bytes_if("file_mapped", "total_mapped_file");
    shared_memory += bytes_if("shmem", "total_shmem");
    unwritten += bytes_if("file_dirty", "total_dirty") + bytes_if("file_writeback", "total_writeback");
  });
  // The kernel shrinks its caches of names and inodes in step with the page cache. What is left of them once that has
  // gone is mostly held by open files. Before any pressure they may be large and free to drop, so the doubt has a
  // bound.
  cache += slab - std::min(less(slab, cache), limit / 16);
  // The kernel counts shared memory as mapped, but not as cache, so it is in the usage already.
  mapped = less(mapped, shared_memory);
  if (less(*usage, cache) > most_usage) return std::nullopt;
  const uint64_t without_cache = less(limit, less(*usage, cache));
  return MemoryLimit{std::max<uint64_t>(limit, 1), less(without_cache, std::min(cache, std::max(mapped, unwritten))),
                     without_cache, true};
}

}  // namespace

void MemoryLimitReader::locate_cgroup(std::string_view root) {
  Path cgroup;
  bool is_v1 = false;
  proc::for_each_line(Path(root, "/proc/", process_.empty() ? "thread-self" : process_.view(), "/cgroup").c_str(),
                      [&](std::string_view line) {
                        take_until(line, ':');
                        const std::string_view controllers = take_until(line, ':');
                        if (is_v1 || !(controllers.empty() || lists(controllers, "memory"))) return;
                        cgroup = Path(line);
                        is_v1 = !controllers.empty();
                      });
  if (cgroup.view() == cgroup_.view() && is_v1 == is_v1_) return;

  // "ID PARENT DEVICE ROOT MOUNT-POINT OPTIONS... - TYPE SOURCE OPTIONS". A container's mount has its own cgroup as
  // root.
  directory_ = {};
  const bool complete =
      proc::for_each_line(Path(root, "/proc/thread-self/mountinfo").c_str(), [&](std::string_view line) {
        for (int skipped = 0; skipped < 3; ++skipped) take_word(line);
        const std::string_view top = take_word(line);
        const std::string_view mount_point = take_word(line);
        while (!line.empty() && take_word(line) != "-") continue;
        if (take_word(line) != (is_v1 ? "cgroup" : "cgroup2")) return;
        take_word(line);
        if (is_v1 && !lists(take_word(line), "memory")) return;

        const Path prefix = top != "/" ? unescaped(top) : Path();
        std::string_view rest = cgroup.view();
        if (!rest.starts_with(prefix.view())) return;
        rest.remove_prefix(prefix.view().size());
        if (!rest.empty() && !rest.starts_with('/')) return;
        directory_ = Path(root, unescaped(mount_point).view());
        mount_point_length_ = directory_.view().size();
        if (rest != "/") directory_ << rest;
      });
  cgroup_ = complete ? cgroup : Path();
  is_v1_ = is_v1;
}

// The true root of v2 has no such file.
bool MemoryLimitReader::sees_only_a_branch() const {
  return !directory_.empty() && !is_v1_ &&
         proc::for_each_line(Path(top(), "/cgroup.type").c_str(), [](std::string_view) {});
}

/// The limit is for the container, unless that holds so much that it cannot be. Then it is for this process alone.
MemoryLimit MemoryLimitReader::read_stated(uint64_t limit, std::string_view root) const {
  std::optional<MemoryLimit> memory =
      directory_.empty() ? std::nullopt : read_cgroup(top(), is_v1_, limit, limit + limit / 2);
  if (!memory) {
    uint64_t left = limit;
    proc::for_each_line(Path(root, "/proc/thread-self/status").c_str(), [&](std::string_view line) {
      const std::string_view label = take_until(line, ':');
      if (label == "RssAnon" || label == "RssShmem" || label == "VmPTE")
        left = less(left, leading_number(trim(line)).value_or(0) * kKiB);
    });
    // The kernel holds memory for the process that no file here shows.
    left = less(left, limit / 64);
    memory = {limit, left, left, false};
  }
  memory->is_stated = true;
  return *memory;
}

MemoryLimit MemoryLimitReader::read(std::optional<uint64_t> stated, std::string_view root) {
  MemoryLimit tightest = read_machine(root);
  const uint64_t machine_size = tightest.limit != 0 ? tightest.limit : uint64_t{1} << 56;
  locate_cgroup(root);
  limiting_length_ = 0;
  const auto consider = [&](const std::optional<MemoryLimit>& memory, std::string_view level) {
    if (!memory || (tightest.limit != 0 && memory->headroom_without_cache >= tightest.headroom_without_cache)) return;
    tightest = *memory;
    limiting_length_ = level.size();
  };
  for (std::string_view level = directory_.view(); !level.empty() && level.size() >= mount_point_length_;
       level = {level.data(), level.rfind('/')}) {
    if (const uint64_t limit = limit_of(level, is_v1_); limit < machine_size)
      consider(read_cgroup(level, is_v1_, limit), level);
  }
  if (stated) {
    const MemoryLimit memory = read_stated(*stated, root);
    consider(memory, memory.is_cgroup ? top() : "");
  }
  return tightest;
}

}  // namespace stanch
