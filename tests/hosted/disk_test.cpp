// Segments, their limits, and disks that fail.
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <sys/prctl.h>
#include <sys/statvfs.h>
#include <atomic>
#include <cmath>
#include <csignal>
#include <cstring>
#include <filesystem>

#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

namespace fs = std::filesystem;

/// The unlinked files that any thread holds open, other than this test's standard error.
std::vector<struct stat> segments() {
  std::vector<struct stat> found;
  std::error_code ignored;
  for (const auto& task : fs::directory_iterator("/proc/self/task", ignored)) {
    for (const auto& fd : fs::directory_iterator(task.path() / "fd", ignored)) {
      struct stat file {};
      if (stat(fd.path().c_str(), &file) != 0 || !S_ISREG(file.st_mode) || file.st_nlink != 0) continue;
      const bool seen = std::ranges::find(found, file.st_ino, &stat::st_ino) != found.end();
      if (!seen && !fs::read_symlink(fd, ignored).string().starts_with("/memfd:")) found.push_back(file);
    }
  }
  return found;
}

size_t disk_in_use() {
  size_t bytes = 0;
  for (const struct stat& file : segments()) bytes += static_cast<size_t>(file.st_blocks) * 512;
  return bytes;
}

/// Leaks for many periods, allocating all the while, and finds nothing lost.
void leak_for_a_while() {
  const KeeperAtWork keeper;
  const Leak leak;
  keeper.await(600ms);
  EXPECT(leak.is_intact());
}

void check_stays_in_ram(
    const Settings& settings, const std::string& cause, const std::function<void()>& prepare = [] {}) {
  for (const Stage* stage : {&spilled(), &spilled_without_uffd()}) {
    if (stage == &spilled() && !have_userfaultfd()) continue;
    const Outcome outcome = passes(stage->settings + settings, [&] {
      prepare();
      leak_for_a_while();
      EXPECT(counter("spilled_bytes") <= 8 * kMiB);
    });
    CHECK_MESSAGE(outcome.messages() == (cause.empty() ? 0 : 1), outcome.errors);
    CHECK_MESSAGE(outcome.messages(cause) == outcome.messages(), outcome.errors);
  }
}

TEST_CASE("disk: segments are unlinked, owner-only and out of the host's descriptor table") {
  with_and_without_uffd([] {
    const int next_descriptor = dup(0);
    close(next_descriptor);
    const Leak leak;
    leak.await_spill();
    EXPECT(!segments().empty() && dup(0) == next_descriptor);
    for (const struct stat& file : segments()) EXPECT((file.st_mode & 0777) == 0600);
  });
}

TEST_CASE("disk: space comes back as objects are freed") {
  with_and_without_uffd([] {
    Leak leak(whole_pages());
    leak.await_spill();
    const size_t full = disk_in_use();
    EXPECT(full > leak.bytes() / 2);
    for (size_t index = 0; index < leak.count(); ++index) {
      if (index % 32 != 0) free(leak.release(index));
    }
    EVENTUALLY(disk_in_use() < full / 4);
    EXPECT(leak.is_intact());
    leak.free_all();
    EVENTUALLY(segments().empty() && counter("spilled_bytes") == 0);
  });
}

TEST_CASE("disk: the limit is kept, and said once") {
  check_stays_in_ram({"RUNTIME_SPILL_LIMIT=6m"}, "spill limit of 6M");
  with_and_without_uffd(
      [] {
        leak_for_a_while();
        EXPECT(disk_in_use() > 2 * kMiB && disk_in_use() <= 6 * kMiB + kBlockSize);
      },
      {"RUNTIME_SPILL_LIMIT=6m"});
}

TEST_CASE("disk: a full disk, an I/O error or a missing directory leaves the pages in RAM and says so once") {
  const std::string no_ring = "io_uring_setup:1,";
  for (const int error : {ENOSPC, EIO})
    check_stays_in_ram(
        with_faults(no_ring + "pwrite64:" + std::to_string(error) + ",fallocate:" + std::to_string(error)),
        std::strerror(error));
  check_stays_in_ram({"RUNTIME_SPILL_DIR=/no/such\ndirectory"},
                     "\"/no/such\\x0adirectory\": No such file or directory");
  check_stays_in_ram({"RUNTIME_SPILL_DIR=/dev/shm"}, "held in memory");
  check_stays_in_ram({"RUNTIME_SPILL_DIR=None"}, "");
}

TEST_CASE("disk: an error that shows only when the cache is written back loses nothing") {
  const std::string error = std::to_string(EIO);
  const Outcome outcome = passes(
      spilled_without_uffd().settings + with_faults("once-shared,sync_file_range:" + error + ",fdatasync:" + error),
      [] {
        const Leak leak(Shape{}.born_shared());
        EVENTUALLY(lseek(STDERR_FILENO, 0, SEEK_END) > 0 && counter("shared_bytes") == 0);
        EXPECT(counter("made_private_bytes") > 0 && counter("spilled_bytes") < kMiB);
        EXPECT(leak.resident_share() == 1 && leak.is_intact());
      });
  CHECK(outcome.messages("cannot spill to \"/var/tmp\": Input/output error") == 1);
}

TEST_CASE("disk: a page that was dropped before a failed write-back showed faults, in a child too") {
  for (const bool is_childs : {false, true}) {
    const std::string error = std::to_string(EIO);
    const Settings faults = with_faults("once-told,sync_file_range:" + error + ",fdatasync:" + error);
    const Outcome outcome = passes(faults + Settings{"RUNTIME_UFFD=off", "RUNTIME_STALE_MS=2000"}, [&] {
      const Leak leak(Shape{}.born_shared());
      const size_t index = leak.shared_object();
      const PageRange around = {pointer_at(round_down(address_of(leak[index]), kBlockSize)), kBlockSize};
      EXPECT(msync(around.begin, around.size, MS_SYNC) == 0);
      EVENTUALLY(madvise(around.begin, around.size, MADV_PAGEOUT) == 0 && !leak.is_cached(index));
      const auto expect_fault = [&] {
        EVENTUALLY(permissions_of(leak[index]) == "---p");
        signal(SIGBUS, [](int) { _exit(0); });
        EXPECT(!leak.is_intact(index) && false);
      };
      const pid_t child = is_childs ? fork() : -1;
      if (child == 0) expect_fault();
      prctl(PR_SET_NAME, "fail");
      is_childs ? expect_clean_exit(child) : expect_fault();
    });
    CHECK_MESSAGE(outcome.messages("was lost when a write") == 1, outcome.errors);
  }
}

TEST_CASE("disk: in a Kubernetes pod, a fifth of the disk stays free") {
  for (const bool is_pod : {false, true}) {
    const Outcome doctor = run_command(is_pod ? Settings{"KUBERNETES_SERVICE_HOST=127.0.0.1"} : Settings{},
                                       "RUNTIME_SPILL_LIMIT=100T " + built("stanch") + " doctor >&2");
    struct statvfs disk {};
    CHECK(statvfs("/var/tmp", &disk) == 0);
    const auto gibibytes = [&](uint64_t blocks) { return static_cast<double>(blocks * disk.f_frsize) / kGiB; };
    const double room = gibibytes(disk.f_bavail) -
                        (is_pod ? gibibytes(disk.f_blocks) / 5 : std::min(gibibytes(disk.f_blocks) / 20, 1.0));
    const size_t at = doctor.errors.find("may use ");
    if (at == std::string::npos) {
      CHECK_MESSAGE((room < 1 && doctor.errors.find("nearly full") != std::string::npos), doctor.errors);
      continue;
    }
    size_t digits = 0;
    const double said = std::stod(doctor.errors.substr(at + 8), &digits);
    CHECK(std::abs(said / (doctor.errors[at + 8 + digits] == 'M' ? 1024 : 1) - room) < 2);
  }
}

TEST_CASE("limits: RLIMIT_FSIZE raises no signal") {
  check_stays_in_ram({}, "File too large", [] {
    const rlimit limit{4 * kMiB, 4 * kMiB};
    EXPECT(setrlimit(RLIMIT_FSIZE, &limit) == 0);
  });
}

TEST_CASE("containers: a read-only root") {
  if (!have_root()) return;
  check_stays_in_ram({}, "Read-only file system", [] {
    EXPECT(unshare(CLONE_NEWNS) == 0 && mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) == 0);
    EXPECT(mount("/var/tmp", "/var/tmp", nullptr, MS_BIND, nullptr) == 0);
    EXPECT(mount(nullptr, "/var/tmp", nullptr, MS_BIND | MS_REMOUNT | MS_RDONLY, nullptr) == 0);
  });
}

TEST_CASE("containers: overlayfs for a disk") {
  const std::string script =
      "top=$(mktemp -d -p /var/tmp) && cd $top && mkdir lower upper work merged && unshare -m sh -c "
      "'mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work merged && RUNTIME_SPILL_DIR=merged $0' ";
  const std::string clean_up = "; status=$?; rm -r $top; exit $status";
  if (!have(run_command({}, script + "true" + clean_up).succeeded(), "to mount overlayfs")) return;
  for (const Stage* stage : {&spilled(), &spilled_without_uffd()}) {
    const Outcome outcome = run_command(stage->settings, script + built("tests/leaker") + clean_up);
    CHECK_MESSAGE(outcome.succeeded(), outcome.errors);
  }
}

TEST_CASE("disk: processes that share a directory share one limit, and the room of one that is killed comes back") {
  const std::string directory = built("tests/one-limit");
  mkdir(directory.c_str(), 0700);
  with_and_without_uffd(
      [] {
        auto* childs_bytes = static_cast<std::atomic<uint64_t>*>(
            mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
        const pid_t child = fork();
        if (child == 0) {
          const Leak leak({.bytes = 48 * kMiB});
          for (;; std::this_thread::sleep_for(5ms)) *childs_bytes = counter("spilled_bytes");
        }
        EVENTUALLY(*childs_bytes >= 40 * kMiB);
        const KeeperAtWork keeper;
        const Leak leak({.bytes = 48 * kMiB});
        keeper.await(300ms);
        EXPECT(*childs_bytes + counter("disk_bytes") <= 64 * kMiB);
        EXPECT(kill(child, SIGKILL) == 0 && waitpid(child, nullptr, 0) == child);
        leak.await_spill();
        EXPECT(leak.is_intact());
      },
      {"RUNTIME_SPILL_DIR=" + directory, "RUNTIME_SPILL_DIR_LIMIT=64M"});
}

TEST_CASE("disk: a page that cannot be read back raises SIGBUS, and the log says why") {
  const Outcome outcome = hosted(spilled_without_uffd().settings, [] {
    const Leak leak;
    leak.await_spill();
    // Otherwise the keeper could make the file longer again, and the missing pages would read as zeros.
    const rlimit one_page{4096, 4096};
    EXPECT(setrlimit(RLIMIT_FSIZE, &one_page) == 0);
    // To the kernel's fault handler, a page past the end of a file is the same as a failed read.
    for (const auto& task : std::filesystem::directory_iterator("/proc/self/task")) {
      for (const auto& file : std::filesystem::directory_iterator(task.path() / "fd")) {
        std::error_code ignored;
        if (std::filesystem::read_symlink(file, ignored).string().starts_with("/var/tmp/"))
          resize_file(file, 0, ignored);
      }
    }
    EXPECT(leak.is_intact());
  });
  CHECK((WIFSIGNALED(outcome.status) && WTERMSIG(outcome.status) == SIGBUS));
  CHECK_MESSAGE(outcome.messages("cannot read the page") == 1, outcome.errors);
}

}  // namespace
}  // namespace stanch::test
