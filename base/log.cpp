#include "base/log.h"

#include <linux/magic.h>
#include <poll.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "base/child_reset.h"
#include "base/files.h"
#include "base/options.h"
#include "base/owned.h"
#include "base/signals.h"
#include "base/thread_block.h"

namespace stanch::log {
namespace {

using Entry = Text<800>;

struct Waiting {
  std::atomic<bool> ready{false};
  Entry entry;
};

constinit std::array<Waiting, 16> waiting{};
constinit std::atomic<size_t> waiting_used{0};
constinit std::atomic<bool> any_waiting{false};

using FileIdentity = std::optional<std::pair<dev_t, ino_t>>;
constinit FileIdentity original_stderr;
constinit int kept_stderr = -1;

FileIdentity identify(int fd) {
  struct stat status {};
  if (!sys::call(SYS_newfstatat, fd, "", &status, AT_EMPTY_PATH)) return std::nullopt;
  return std::pair{status.st_dev, status.st_ino};
}

bool put(int fd, const Entry& entry) {
  pollfd room{fd, POLLOUT, 0};
  if (sys::call(SYS_poll, &room, 1, 0).value == 0) return false;

  const BlockedSignals blocked;
  SignalSet already_pending = 0;
  sys::call(SYS_rt_sigpending, &already_pending, sizeof(SignalSet));
  const sys::Result written = sys::call(SYS_write, fd, entry.c_str(), entry.view().size());
  if (written.error() == EPIPE || written.error() == EFBIG) {
    const SignalSet raised = signal_bit(written.error() == EPIPE ? SIGPIPE : SIGXFSZ) & ~already_pending;
    const timespec no_wait{};
    sys::call(SYS_rt_sigtimedwait, &raised, nullptr, &no_wait, sizeof(SignalSet));
  }
  return static_cast<bool>(written);
}

void put_on_stderr(int fd, const Entry& entry) {
  if (original_stderr && identify(fd) == original_stderr) put(fd, entry);
}

Descriptor open_log_file() { return open_named(options.log_file.c_str(), O_WRONLY | O_APPEND | O_CREAT, 0640); }

void hold(const Entry& entry) {
  const size_t index = waiting_used.fetch_add(1, std::memory_order_relaxed);
  if (index >= waiting.size()) return;
  waiting[index].entry = entry;
  waiting[index].ready.store(true, std::memory_order_release);
  any_waiting.store(true, std::memory_order_release);
}

}  // namespace

void init() { original_stderr = identify(2); }

void write(std::string_view message) {
  if (!options.log_enabled) return;
  if (!options.log_file.empty()) {
    const Descriptor file = open_log_file();
    if (file && put(file.get(), Entry("stanch[", sys::process_id(), "]: ", message, '\n'))) return;
  }

  const Entry entry("stanch: ", message, '\n');
  if (ThreadBlock::current() == nullptr) return put_on_stderr(2, entry);
  // Closing a borrowed descriptor would flush a FUSE file (base/descriptor_table.h).
  struct statfs disk {};
  if (sys::call(SYS_statfs, "/proc/self/fd/2", &disk) && disk.f_type == FUSE_SUPER_MAGIC) return hold(entry);
  const Descriptor process(sys::call(SYS_pidfd_open, sys::process_id(), 0));
  const Descriptor borrowed(sys::call(SYS_pidfd_getfd, process.get(), 2, 0));
  if (borrowed) return put_on_stderr(borrowed.get(), entry);
  hold(entry);
}

void keep_stderr() {
  // Out of the way of the numbers that programs choose, but within the usual limit.
  for (const int lowest : {900, 100, 20}) {
    if (kept_stderr < 0) kept_stderr = static_cast<int>(sys::call(SYS_fcntl, 2, F_DUPFD_CLOEXEC, lowest).value);
  }
}

void write_passage(std::string_view text) {
  if (!options.log_enabled) return;
  const Descriptor file = options.log_file.empty() ? Descriptor() : open_log_file();
  int fd = file.get();
  for (const int candidate : {2, kept_stderr}) {
    if (fd < 0 && original_stderr && identify(candidate) == original_stderr) fd = candidate;
  }
  for (pollfd room{fd, POLLOUT, 0}; fd >= 0 && !text.empty();) {
    const sys::Result written = sys::call(SYS_write, fd, text.data(), text.size());
    if (!written && (written.error() != EAGAIN || !sys::call(SYS_poll, &room, 1, -1))) return;
    text.remove_prefix(written ? static_cast<size_t>(written.value) : 0);
  }
}

void flush() {
  if (!any_waiting.load(std::memory_order_relaxed) || !any_waiting.exchange(false, std::memory_order_acquire)) return;
  for (Waiting& slot : waiting) {
    if (slot.ready.exchange(false, std::memory_order_acquire)) put_on_stderr(2, slot.entry);
  }
}

namespace {

/// Drops the waiting lines, which the parent will write.
void reset_log_in_child() {
  if (waiting_used.exchange(0, std::memory_order_relaxed) == 0) return;
  for (Waiting& slot : waiting) slot.ready.store(false, std::memory_order_relaxed);
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetLog{reset_log_in_child};

}  // namespace

}  // namespace stanch::log
