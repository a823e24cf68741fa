#include "tools/inspect/input/source.h"

#include <poll.h>
#include <unistd.h>

#include <sys/stat.h>
#include <ctime>
#include <iostream>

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
    const std::string directory = "/proc/" + std::to_string(pid);
    if (pid == getpid() || standing_of(directory) != Standing::kPreloaded) return;
    try {
      reports.push_back(load_report(std::to_string(pid)));
    } catch (const Failure& failure) {
      if (standing_of(directory) == Standing::kPreloaded)
        std::cerr << "stanch-inspect: " << printable(failure.what()) << '\n';
    }
  });
  return reports;
}

Report load_report(const std::string& target) {
  if (is_process_id(target)) {
    const auto [process, text] = ask_process(target, report::kSocketPrefix);
    Report report = text.empty() ? process : parse_report(text, "the answer of process " + std::to_string(process.pid));
    if (text.empty()) report.shares = shares_from_outside(process.pid);
    report.pid = process.pid;
    report.live = true;
    report.root = process.root;
    return report;
  }
  return parse_report(read_file(target, kReportFile), Line(Quoted{target}).c_str());
}

}  // namespace stanch::inspect
