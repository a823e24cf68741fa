#include "tools/stanch/probes.h"

#include <dlfcn.h>
#include <linux/io_uring.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <sys/utsname.h>
#include <csignal>

#include "base/kernel/memory_limit.h"
#include "base/kernel/proc.h"
#include "base/kernel/seccomp.h"
#include "base/kernel/spill_file.h"
#include "base/kernel/userfaultfd.h"
#include "base/kernel/watchpoint.h"
#include "base/options.h"
#include "tools/stanch/run.h"

namespace stanch::tools {
namespace {

template <class... Parts>
std::string say(const Parts&... parts) {
  return std::string(Line(parts...).view());
}

std::string roughly(uint64_t bytes) { return say(Bytes{round_down(bytes, bytes >= 10 * kGiB ? kGiB : kMiB)}); }

bool has_filter() { return prctl(PR_GET_SECCOMP) > 0; }

std::vector<std::string> allow_in_filter(const std::string& calls) {
  return {"Docker, Kubernetes: add " + calls + " to the allowed calls of a copy of the default seccomp profile, " +
              "and pass --security-opt seccomp=FILE or securityContext.seccompProfile",
          "systemd: SystemCallFilter=" + calls};
}

}  // namespace

Finding probe_seccomp() {
  if (!has_filter()) return {"seccomp", true, "no filter"};
  seccomp::probe();
  std::string punished;
  for (const seccomp::UsedCall& call : seccomp::used_calls()) {
    if (sys::is_forbidden(call.number)) punished += say(punished.empty() ? "" : " ", call.name);
  }
  if (punished.empty()) return {"seccomp", true, "a filter is installed, and kills for none of the runtime's calls"};
  if (!seccomp::missing_essential())
    return {"seccomp", true, "the runtime avoids what the filter kills for: " + punished};
  return {"seccomp", false, "the filter kills for " + punished, allow_in_filter(punished)};
}

Finding probe_library() {
  try {
    return {"library", true, say(Quoted{find_library().string()})};
  } catch (const std::exception& error) {
    return {"library", false, error.what(), {"keep libstanch.so beside this program"}};
  }
}

Finding probe_emulator() {
#ifdef STANCH_ZYDIS_NAME
  if (dlopen(STANCH_ZYDIS_NAME, RTLD_NOW) != nullptr) return {"emulator", true, STANCH_ZYDIS_NAME};
  return {"emulator",
          false,
          STANCH_ZYDIS_NAME " is missing, so enforce mode drops no write, and why, trace and --uninit do not work",
          {"install " STANCH_ZYDIS_NAME ", from the system that Stanch was built on"}};
#else
  return {"emulator", true, "built in, for dropped writes; check, why and trace need x86-64"};
#endif
}

Finding probe_kernel() {
  utsname system{};
  uname(&system);
  const std::string name = say("Linux ", system.release, " on ", cpu::kName);
  if (kernels_page_size() == kPageSize) return {"kernel", true, name};
  return {"kernel",
          false,
          say(name, " has pages of ", Bytes{kernels_page_size()}, ", so Stanch leaves every process to jemalloc"),
          {"use a kernel with pages of 4K"}};
}

Finding probe_userfaultfd() {
  if (!options.uffd) return {"userfaultfd", false, "turned off", {"RUNTIME_UFFD=auto"}};
  if (proc::number("/proc/sys/vm/overcommit_memory") == 2) {
    return {
        "userfaultfd", false, "not used under strict overcommit, nor is merging", {"sysctl vm.overcommit_memory=0"}};
  }
  const Userfaultfd uffd = Userfaultfd::open();
  if (uffd.descriptor) {
    return {
        "userfaultfd", true,
        say(uffd.through_device ? "through /dev/userfaultfd" : "granted",
            uffd.can_move ? "" : "; programs that use O_DIRECT are not parked until Linux 6.8",
            uffd.reports_forks ? "" : "; without CAP_SYS_PTRACE, programs that can fork without libc are not parked")};
  }
  Finding finding{"userfaultfd", false, say(Errno{uffd.descriptor.error()})};
  // The user-mode-only kind needs no privilege, so only a filter or the kernel's configuration refuses it.
  const bool call_exists = static_cast<bool>(Descriptor(sys::call(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY)));
  if (call_exists) {
    finding.detail += ": this user is not trusted with it";
    finding.remedies = {"systemd: AmbientCapabilities=CAP_SYS_PTRACE",
                        "for every user: sysctl vm.unprivileged_userfaultfd=1",
                        say("for this user: setfacl -m u:", geteuid(), ":rw /dev/userfaultfd")};
  } else if (has_filter()) {
    finding.detail += ": a seccomp filter refuses it";
    finding.remedies = {"Docker: --device /dev/userfaultfd, readable and writable by the container's user",
                        "systemd: SystemCallFilter=userfaultfd and AmbientCapabilities=CAP_SYS_PTRACE"};
  } else {
    finding.remedies = {"use a kernel built with CONFIG_USERFAULTFD=y"};
  }
  return finding;
}

Finding probe_io_uring() {
  if (!options.uffd) return {"io_uring", false, "turned off with userfaultfd"};
  io_uring_params parameters{};
  const Descriptor ring(sys::call(SYS_io_uring_setup, 1, &parameters));
  if (ring) return {"io_uring", true, "granted"};
  Finding finding{"io_uring", false, say(Errno{ring.error()}, "; plain writes do the same work")};
  if (proc::number("/proc/sys/kernel/io_uring_disabled").value_or(0) != 0) {
    finding.remedies = {"sysctl kernel.io_uring_disabled=0"};
  } else if (has_filter()) {
    finding.remedies = allow_in_filter("io_uring_setup io_uring_enter");
  }
  return finding;
}

Finding probe_pagemap() {
  const Descriptor pagemap = Descriptor::open("/proc/thread-self/pagemap", O_RDONLY);
  if (pagemap) return {"pagemap", true, "readable"};
  return {"pagemap", false, say(Errno{pagemap.error()}, "; spilled pages do not stay cached")};
}

Finding probe_pause() {
  if (!options.pause) return {"pause", false, "turned off", {"RUNTIME_PAUSE=auto"}};
  if (proc::number("/proc/thread-self/stat") != sys::thread_id()) {
    return {"pause", false, "/proc is missing, or belongs to another pid namespace", {"mount -t proc proc /proc"}};
  }
  // As the runtime does it: a child traces its parent. Seizing does not stop it.
  if (sys::is_forbidden(SYS_ptrace))
    return {"pause", false, "the filter kills for ptrace; an ordinary leak needs no pause", allow_in_filter("ptrace")};
  prctl(PR_SET_PTRACER, getpid());
  const pid_t child = fork();
  if (child == 0) _exit(sys::call(SYS_ptrace, PTRACE_SEIZE, getppid(), 0, 0).error());
  int status = 0;
  const int error = child < 0 || waitpid(child, &status, 0) < 0 ? errno
                    : WIFEXITED(status)                         ? WEXITSTATUS(status)
                                                                : EPERM;
  if (error == 0) return {"pause", true, "through ptrace; an ordinary leak needs none"};
  Finding finding{"pause", false, say("ptrace: ", Errno{error}, "; an ordinary leak needs no pause")};
  if (proc::number("/proc/sys/kernel/yama/ptrace_scope").value_or(0) > 1) {
    finding.remedies = {"sysctl kernel.yama.ptrace_scope=1"};
  } else if (has_filter()) {
    finding.remedies = allow_in_filter("ptrace");
  }
  return finding;
}

Finding probe_spill_directory() {
  Finding finding{"spill directory",
                  false,
                  "none",
                  {"RUNTIME_SPILL_DIR=DIR, for a directory on a disk that this user may write",
                   "Docker: -v /var/tmp gives the container one"}};
  if (options.spill_dir.empty()) return finding;
  const Quoted name{options.spill_dir.view()};
  const DiskSpace space = DiskSpace::at(options.spill_dir.c_str());
  const Descriptor file = create_spill_file(options.spill_dir.c_str());
  if (!file) {
    finding.detail = say(name, ": ", Errno{file.error()});
  } else if (DiskTraits::of(options.spill_dir.c_str()).is_in_memory) {
    finding.detail = say(name, " is held in memory, so spilling there would save nothing");
  } else if (space.free <= space.reserve) {
    finding.detail = say(name, " is nearly full: ", roughly(space.free), " free");
  } else if (options.spill_limit && *options.spill_limit < kBlockSize) {
    finding = {finding.subject, false, "the limit leaves no room", {"RUNTIME_SPILL_LIMIT=auto"}};
  } else {
    const uint64_t limit = std::min(options.spill_limit.value_or(space.free / 2), space.free - space.reserve);
    finding = {finding.subject, true,
               say(name, ": ", roughly(space.free), " free, of which a process may use ", roughly(limit))};
    if (options.spill_dir_limit) finding.detail += say(", and all together ", Bytes{*options.spill_dir_limit});
    if (rlimit size{}; getrlimit(RLIMIT_FSIZE, &size) == 0 && size.rlim_cur < 256 * kMiB) {
      finding.detail += say("; the limit on file size, ", Bytes{size.rlim_cur}, ", cuts that down");
      finding.remedies = {"ulimit -f unlimited", "systemd: LimitFSIZE=infinity"};
    }
  }
  return finding;
}

Finding probe_shared_spans() {
  Finding finding{"shared spans", false, "there is no spill directory"};
  const DiskTraits traits = DiskTraits::of(options.spill_dir.c_str());
  if (traits.error != 0 || traits.is_in_memory) return finding;
  if (traits.obstacle_to_sharing == nullptr) return {finding.subject, true, "growing sites can live in the spill file"};
  return {finding.subject,
          false,
          traits.obstacle_to_sharing,
          {"RUNTIME_SPILL_DIR=DIR, for a directory on ext4 or XFS, or on an overlay of one"}};
}

Finding probe_memory_limit() {
  MemoryLimitReader reader;
  const MemoryLimit memory = reader.read(options.memory_limit);
  if (memory.limit == 0)
    return {"memory limit", false, "unknown, since /proc is missing", {"mount -t proc proc /proc"}};
  const char* owner = memory.is_stated   ? " as RUNTIME_MEMORY_LIMIT states"
                      : memory.is_cgroup ? " for the cgroup"
                                         : " for the machine";
  Finding finding{"memory limit", true,
                  say(roughly(memory.limit), owner, ", with ", roughly(memory.headroom), " of headroom")};
  if (!memory.is_cgroup && !options.memory_limit && reader.sees_only_a_branch()) {
    finding.detail += "; a cgroup namespace may hide a lower one";
    finding.remedies = {"RUNTIME_MEMORY_LIMIT=SIZE, if the task or pod around this container has a limit"};
  }
  return finding;
}

Finding probe_watchpoints() {
  static volatile uint64_t word;
  const Descriptor watchpoint = open_watchpoint(reinterpret_cast<uintptr_t>(&word), false);
  word = 1;
  uint64_t hits = 0;
  if (watchpoint && read(watchpoint.get(), &hits, sizeof hits) > 0 && hits != 0)
    return {"watchpoints", true, "stanch why uses them"};
  return {"watchpoints", false,
          say(watchpoint ? "granted, but they never fire" : "refused", "; only stanch why would use them")};
}

Finding probe_mappings() {
  const uint64_t limit = proc::number("/proc/sys/vm/max_map_count").value_or(65530);
  if (limit >= 16384) return {"mappings", true, say(limit, " for each process")};
  return {"mappings", false, say("only ", limit, " for each process"), {"sysctl vm.max_map_count=65530"}};
}

}  // namespace stanch::tools
