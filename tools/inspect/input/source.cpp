#include "tools/inspect/input/source.h"

#include <poll.h>
#include <unistd.h>

#include <sys/stat.h>
#include <ctime>
#include <iostream>
#include <set>

#include "base/kernel/memory_limit.h"
#include "base/kernel/proc.h"
#include "tools/inspect/input/control_client.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

constexpr FileKind kReportFile{"report", 256 * kMiB, ""};

std::string read_all(const Descriptor& file, const std::string& origin, FileKind kind) {
  const auto require_room_for = [&](size_t size) {
    if (size > kind.largest)
      throw Failure(Line(origin, " is too large: a ", kind.name, " may have up to ", Bytes{kind.largest}).c_str());
  };
  // A live process's report may be shared with other clients, position and all. A pipe has no position.
  const bool seekable = lseek(file.get(), 0, SEEK_CUR) >= 0;
  struct stat status {};
  if (fstat(file.get(), &status) == 0) require_room_for(static_cast<size_t>(status.st_size));
  std::string text;
  std::vector<char> buffer(kMiB);
  for (;;) {
    const ssize_t got = seekable ? pread(file.get(), buffer.data(), buffer.size(), static_cast<off_t>(text.size()))
                                 : read(file.get(), buffer.data(), buffer.size());
    if (got == 0) return text;
    if (got < 0) throw Failure(Line("cannot read ", origin, ": ", Errno{file ? errno : file.error()}).c_str());
    require_room_for(text.size() + static_cast<size_t>(got));
    text.append(buffer.data(), static_cast<size_t>(got));
    if (text.size() >= kind.magic.size() && !text.starts_with(kind.magic)) return text;
    if (text.capacity() < static_cast<size_t>(status.st_size)) text.reserve(static_cast<size_t>(status.st_size));
  }
}

enum class Standing : uint8_t { kHidden, kGone, kPlain, kPreloaded };

Standing standing_of(const std::string& directory) {
  Standing standing = Standing::kGone;
  const auto look = [&](const std::string& maps) {
    return proc::for_each_line(maps.c_str(), [&](std::string_view line) {
      standing = std::max(standing,
                          line.find("/libstanch") != std::string_view::npos ? Standing::kPreloaded : Standing::kPlain);
    });
  };
  if (!look(directory + "/maps")) return Standing::kHidden;
  // The process's own map is empty once its main thread has exited.
  proc::for_each_numbered((directory + "/task").c_str(), [&](int id) {
    if (standing == Standing::kGone) look(directory + "/task/" + std::to_string(id) + "/maps");
  });
  return standing;
}

/// The runtime starts no thread, and so answers no question, until something grows.
void require_dormant(const std::string& directory, const std::string& name) {
  const Standing standing = standing_of(directory);
  if (standing == Standing::kHidden)
    throw Failure(name + " belongs to another user, or has changed its user; ask as root");
  if (standing == Standing::kGone) throw Failure(name + " has exited, or is a kernel thread");
  if (standing == Standing::kPlain)
    throw Failure(name +
                  " is not running under Stanch. Start it with \"stanch run -- COMMAND\", or with libstanch.so in "
                  "LD_PRELOAD; a running, static or setuid program cannot be attached to");
}

bool has_keeper(const std::string& directory) {
  bool found = false;
  proc::for_each_numbered((directory + "/task").c_str(), [&](int id) {
    proc::for_each_line((directory + "/task/" + std::to_string(id) + "/comm").c_str(),
                        [&](std::string_view line) { found = found || line == "stanch-keeper"; });
  });
  return found;
}

Report describe_from_outside(int pid, const std::string& directory) {
  Report report;
  report.live = true;
  report.root = directory + "/root";
  report.pid = pid;
  report.unix_time = time(nullptr);
  proc::for_each_line((directory + "/comm").c_str(), [&](std::string_view line) { report.command += line; });
  report.anonymous_bytes = proc::number((directory + "/status").c_str(), "RssAnon:").value_or(0) * kKiB;
  report.verdict.emplace();  // A process that kept growing would have a thread to say so.
  report.page_table_bytes = proc::number((directory + "/status").c_str(), "VmPTE:").value_or(0) * kKiB;
  return report;
}

std::vector<Share> shares_from_outside(int pid) {
  std::vector<Share> shares;
  const std::optional<MemorySplit> split = MemorySplit::read(Text<32>("/proc/", pid, "/smaps").c_str(), std::nullopt);
  for (size_t holder = 0; split && holder < split->bytes.size(); ++holder)
    shares.push_back({static_cast<Holder>(holder), split->bytes[holder], std::nullopt});
  return shares;
}

std::optional<MemoryFacts> limit_from_outside(int pid) {
  const MemoryLimit memory = MemoryLimitReader(pid).read(std::nullopt);
  return memory.limit != 0 ? std::optional(MemoryFacts{memory.limit, memory.headroom, memory.is_cgroup}) : std::nullopt;
}

/// Stanch's own helpers share a process's memory, and so look as if they were under Stanch too.
bool is_under_stanch(int pid) {
  const std::string directory = "/proc/" + std::to_string(pid);
  bool is_helper = pid == getpid();
  proc::for_each_line((directory + "/comm").c_str(),
                      [&](std::string_view line) { is_helper |= line == "stanch-monitor" || line == "stanch-keeper"; });
  return !is_helper && standing_of(directory) == Standing::kPreloaded;
}

std::vector<int> descendants_under_stanch(uint64_t ancestor) {
  std::multimap<uint64_t, int> children;
  proc::for_each_numbered("/proc", [&](int pid) {
    children.emplace(proc::number(Text<32>("/proc/", pid, "/status").c_str(), "PPid:").value_or(0), pid);
  });
  std::vector<int> found;
  for (std::vector<uint64_t> parents{ancestor}; !parents.empty();) {
    const auto child = children.extract(parents.back());
    if (child.empty()) parents.pop_back();
    if (!child.empty()) parents.push_back(static_cast<uint64_t>(child.mapped()));
    if (!child.empty() && is_under_stanch(child.mapped())) found.push_back(child.mapped());
  }
  return found;
}

/// For a process that the user has not named, and that may end at any moment.
void load_if_possible(int pid, const std::function<void(const std::string&)>& load) {
  try {
    load(std::to_string(pid));
  } catch (const Failure& failure) {
    if (is_under_stanch(pid)) std::cerr << "stanch-inspect: " << printable(failure.what()) << '\n';
  }
}

bool is_process_id(const std::string& target) {
  return !target.empty() && target.find_first_not_of("0123456789") == std::string::npos;
}

ProcessAnswer ask_process(const std::string& target, std::string_view socket_prefix) {
  const std::string id = target.substr(std::min(target.find_first_not_of('0'), target.size() - 1));
  const std::string directory = "/proc/" + id;
  const std::optional<uint64_t> leader = proc::number((directory + "/status").c_str(), "Tgid:");
  if (!leader)
    throw Failure("there is no process " + id + (access(id.c_str(), F_OK) == 0 ? "; for the file, write ./" + id : ""));
  const int pid = static_cast<int>(*leader);
  const std::string name = "process " + std::to_string(pid);

  std::optional<Descriptor> file = request_answer(pid, socket_prefix);
  // The keeper may be starting, or starting again with new credentials.
  for (int tries = 0; !file && (tries < 2 || has_keeper(directory)); ++tries) {
    if (tries == 100)
      throw Failure(name + " has no control socket, perhaps because its sandbox forbids one; use RUNTIME_REPORT");
    usleep(20'000);
    file = request_answer(pid, socket_prefix);
  }
  if (!file) require_dormant(directory, name);
  return {describe_from_outside(pid, directory), file ? read_all(*file, name, kReportFile) : ""};
}

}  // namespace

bool has_ended(int pid) {
  const Descriptor process(sys::call(SYS_pidfd_open, pid, 0));
  pollfd exited{process.get(), POLLIN, 0};
  return process.error() == ESRCH || poll(&exited, 1, 2000) > 0;
}

ProcessAnswer request_scan(const std::string& target) {
  if (!is_process_id(target))
    throw Failure(Line(Quoted{target}, " is not a process id; a leak scan needs a live process").c_str());
  return ask_process(target, report::kLeaksSocketPrefix);
}

std::string read_file(const std::string& path, FileKind kind) {
  return read_all(Descriptor::open(path.c_str(), O_RDONLY), Line(Quoted{path}).c_str(), kind);
}

std::vector<Report> load_every_process() {
  std::vector<Report> reports;
  proc::for_each_numbered("/proc", [&](int pid) {
    if (is_under_stanch(pid)) load_if_possible(pid, [&](const std::string& id) { reports.push_back(load_report(id)); });
  });
  return reports;
}

void for_each_member(const std::vector<std::string>& targets, bool with_descendants,
                     const std::function<void(const std::string&)>& load) {
  std::set<std::string> seen;
  size_t loaded = 0;
  const auto load_once = [&](const std::string& target) {
    if (seen.insert(target).second) load(target), ++loaded;
  };
  for (const std::string& target : targets) {
    const uint64_t pid = is_process_id(target) ? leading_number(target).value_or(0) : 0;
    const std::vector<int> descendants =
        with_descendants && pid != 0 ? descendants_under_stanch(pid) : std::vector<int>();
    if (descendants.empty() || is_under_stanch(static_cast<int>(pid))) load_once(target);
    for (const int descendant : descendants) load_if_possible(descendant, load_once);
  }
  if (loaded == 0) load(targets.front());
}

Member load_member(const std::string& target) {
  if (!is_process_id(target)) {
    Report report = load_report(target);
    return {report.pid, std::move(report.command), report.verdict};
  }
  try {
    const auto [process, text] = ask_process(target, report::kHealthSocketPrefix);
    return {process.pid, process.command,
            text.empty() ? process.verdict : parse_verdict(text, "the answer of process " + target)};
  } catch (const Failure& failure) {
    // A probe must not restart a service only because it was slow to answer.
    const auto pid = static_cast<int>(leading_number(target).value_or(0));
    if (!is_under_stanch(pid)) throw;
    std::cerr << "stanch-inspect: " << printable(failure.what()) << '\n';
    return {pid, describe_from_outside(pid, "/proc/" + target).command, std::nullopt};
  }
}

Report load_report(const std::string& target) {
  if (is_process_id(target)) {
    const auto [process, text] = ask_process(target, report::kSocketPrefix);
    Report report = text.empty() ? process : parse_report(text, "the answer of process " + std::to_string(process.pid));
    if (text.empty()) report.shares = shares_from_outside(process.pid), report.memory = limit_from_outside(process.pid);
    report.pid = process.pid;
    report.live = true;
    report.root = process.root;
    return report;
  }
  return parse_report(read_file(target, kReportFile), Line(Quoted{target}).c_str());
}

}  // namespace stanch::inspect
