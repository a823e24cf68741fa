#include "tests/support/hosted.h"

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <linux/io_uring.h>
#include <csignal>
#include <fstream>
#include <sstream>

#include "base/kernel/userfaultfd.h"

namespace stanch::test {
namespace {

constexpr const char* kCallVariable = "STANCH_TEST_CALL";
/// Names a descriptor that the copy writes to before the body. Without that, a copy that ran no test would pass.
constexpr const char* kProofVariable = "STANCH_TEST_PROOF";
constexpr int kTimeLimitMs = 100'000;

std::string current_test;
int calls = 0;

struct TestTracker : doctest::IReporter {
  explicit TestTracker(const doctest::ContextOptions& /*options*/) {}
  void test_case_start(const doctest::TestCaseData& test) override {
    current_test = test.m_name;
    calls = 0;
  }
  void report_query(const doctest::QueryData& /*data*/) override {}
  void test_run_start() override {}
  void test_run_end(const doctest::TestRunStats& /*stats*/) override {}
  void test_case_reenter(const doctest::TestCaseData& /*test*/) override {}
  void test_case_end(const doctest::CurrentTestCaseStats& /*stats*/) override {}
  void test_case_exception(const doctest::TestCaseException& /*exception*/) override {}
  void subcase_start(const doctest::SubcaseSignature& /*subcase*/) override {}
  void subcase_end() override {}
  void log_assert(const doctest::AssertData& /*data*/) override {}
  void log_message(const doctest::MessageData& /*data*/) override {}
  void test_case_skipped(const doctest::TestCaseData& /*test*/) override {}
};
REGISTER_LISTENER("tracker", 1, TestTracker);

Outcome spawn(const Settings& settings, std::vector<std::string> command) {
  const int errors = memfd_create("errors", MFD_CLOEXEC);
  fcntl(errors, F_SETFL, O_APPEND);
  const pid_t child = fork();
  if (child == 0) {
    setpgid(0, 0);
    dup2(errors, STDERR_FILENO);
    dup2(open("/dev/null", O_WRONLY | O_CLOEXEC), STDOUT_FILENO);
    Settings environment = Settings{"LD_PRELOAD=" + built("libstanch.so")} + settings;
    for (std::string& setting : environment) putenv(setting.data());
    std::vector<char*> arguments(command.size() + 1);
    std::ranges::transform(command, arguments.begin(), [](std::string& word) { return word.data(); });
    execv(arguments[0], arguments.data());
    _exit(127);
  }
  pollfd exited{static_cast<int>(syscall(SYS_pidfd_open, child, 0)), POLLIN, 0};
  const bool hung = poll(&exited, 1, kTimeLimitMs) == 0;
  kill(-child, SIGKILL);
  Outcome outcome;
  waitpid(child, &outcome.status, 0);
  std::ostringstream text;
  text << std::ifstream("/proc/self/fd/" + std::to_string(errors)).rdbuf();
  outcome.errors = text.str() + (hung ? "(killed: it hung)" : "");
  close(exited.fd);
  close(errors);
  return outcome;
}

}  // namespace

int Outcome::messages(const std::string& text) const {
  int count = 0;
  std::istringstream lines(errors);
  for (std::string line; std::getline(lines, line);) {
    count += line.starts_with("stanch") && line.find(text) != std::string::npos ? 1 : 0;
  }
  return count;
}

Outcome hosted(const Settings& settings, const std::function<void()>& body) {
  const std::string call = std::to_string(calls++);
  if (const char* wanted = getenv(kCallVariable)) {
    if (call != wanted) return {};
    EXPECT(mallctl != nullptr);
    const int proof = std::stoi(getenv(kProofVariable));
    EXPECT(write(proof, "!", 1) == 1 && close(proof) == 0);
    body();
    exit(0);
  }
  std::string filter = current_test;
  std::ranges::replace(filter, ',', '?');
  const int proof = memfd_create("proof", 0);
  const Settings own{kCallVariable + ("=" + call), kProofVariable + ("=" + std::to_string(proof))};
  Outcome outcome = spawn(settings + own, {"/proc/self/exe", "--test-case=" + filter});
  CHECK_MESSAGE(lseek(proof, 0, SEEK_END) == 1, "the body never ran: ", outcome.errors);
  close(proof);
  return outcome;
}

Outcome passes(const Settings& settings, const std::function<void()>& body) {
  Outcome outcome = hosted(settings, body);
  std::string described;
  for (const std::string& setting : settings) described += setting + ' ';
  CHECK_MESSAGE(outcome.succeeded(), described, "status ", outcome.status, '\n', outcome.errors);
  return outcome;
}

Outcome run_command(const Settings& settings, const std::string& command) {
  return getenv(kCallVariable) != nullptr ? Outcome{} : spawn(settings, {"/bin/sh", "-c", command});
}

void Stage::await(const Leak& leak) const {
  if (parked) {
    EVENTUALLY(counter("parked_bytes") >= leak.bytes() / 2);
  } else {
    leak.await_spill();
  }
}

/// From a second on, a site that has stopped growing would be left alone for more than one period.
const Stage& parked() {
  static const Stage stage{"parked", {"RUNTIME_STALE_MS=990"}, true};
  return stage;
}
const Stage& parked_as_on_linux_6_1() {
  static const Stage stage{"parked by mremap", parked().settings + with_faults("old-kernel"), true};
  return stage;
}
const Stage& spilled() {
  static const Stage stage{"spilled", {"RUNTIME_STALE_MS=20"}, false};
  return stage;
}
const Stage& spilled_without_uffd() {
  static const Stage stage{"spilled without userfaultfd", {"RUNTIME_STALE_MS=20", "RUNTIME_UFFD=off"}, false};
  return stage;
}

/// A process that is starved of CPU can take a whole period to leak, so that half is never parked at once.
static Leak leak_at(const Stage& stage, const Shape& shape) {
  for (int tries = 1;; ++tries) {
    Leak leak(shape);
    if (!stage.parked || tries == 3) return stage.await(leak), leak;
    bool is_parked = false;
    EVENTUALLY((is_parked = counter("parked_bytes") >= leak.bytes() / 2) ||
               counter("spilled_bytes") > leak.bytes() / 2);
    if (is_parked) return leak;
    leak.free_all();
    EVENTUALLY(counter("spilled_bytes") < leak.bytes() / 8);
  }
}

void at_every_stage(const std::function<void(Leak&, const Stage&)>& body, const Settings& extra, const Shape& shape) {
  for (const Stage* stage : {&parked(), &parked_as_on_linux_6_1(), &spilled(), &spilled_without_uffd()}) {
    if (stage != &spilled_without_uffd() && !have_userfaultfd()) continue;
    INFO(stage->name);
    passes(stage->settings + extra, [&] {
      Leak leak = leak_at(*stage, shape);
      body(leak, *stage);
      EXPECT(leak.is_intact());
    });
  }
}

void with_and_without_uffd(const std::function<void()>& body, const Settings& extra) {
  if (have_userfaultfd()) passes(spilled().settings + extra, body);
  passes(spilled_without_uffd().settings + extra, body);
}

void KeeperAtWork::await(std::chrono::milliseconds least) const {
  const auto until = std::chrono::steady_clock::now() + least;
  // Only an allocation can start the keeper.
  EVENTUALLY(free(malloc(kMiB)), counter("examined_spans") > examined_ && std::chrono::steady_clock::now() >= until);
}

void fake_meminfo(const std::string& text) {
  EXPECT(unshare(CLONE_NEWNS) == 0 && mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) == 0);
  EXPECT(mount("none", "/mnt", "tmpfs", 0, nullptr) == 0);
  std::ofstream("/mnt/meminfo") << text;
  EXPECT(mount("/mnt/meminfo", "/proc/meminfo", nullptr, MS_BIND, nullptr) == 0);
}

bool have(bool feature, const std::string& what) {
  if (!feature) std::printf("SKIPPED: this needs %s\n", what.c_str());
  return feature;
}

bool have_userfaultfd() { return have(static_cast<bool>(Userfaultfd::open().descriptor), "userfaultfd"); }
bool have_io_uring() {
  io_uring_params parameters{};
  return have(static_cast<bool>(Descriptor(sys::call(SYS_io_uring_setup, 1, &parameters))), "io_uring");
}
bool have_root() { return have(geteuid() == 0, "root"); }

Settings operator+(Settings settings, const Settings& more) {
  settings.insert(settings.end(), more.begin(), more.end());
  return settings;
}

Settings with_faults(const std::string& specification) {
  return {"LD_PRELOAD=" + built("tests/libstanch-faulty.so"), "STANCH_FAULTS=" + specification};
}

void expect_a_new_leak_to_spill() {
  const uint64_t written = counter("plain_written_bytes") + counter("ring_written_bytes");
  const Leak leak;
  EVENTUALLY(counter("plain_written_bytes") + counter("ring_written_bytes") > written && leak.resident_share() < 0.25 &&
             leak.is_file_backed(leak.count() / 2));
  EXPECT(leak.is_intact());
}

std::string built(const std::string& name) { return STANCH_BUILD_DIR "/" + name; }

}  // namespace stanch::test
