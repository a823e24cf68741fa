#include "base/log.h"

#include <linux/magic.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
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

struct Kept {
  std::atomic<bool> is_whole{false};
  std::atomic<bool> is_waiting{false};
  Line message;
};

constinit std::array<Kept, 16> kept{};
constinit std::atomic<size_t> kept_count{0};
constinit std::atomic<bool> any_waiting{false};

using FileIdentity = std::optional<std::pair<dev_t, ino_t>>;
constinit FileIdentity original_stderr;
constinit int kept_stderr = -1;

FileIdentity identify(int fd) {
  struct stat status {};
  if (!sys::call(SYS_newfstatat, fd, "", &status, AT_EMPTY_PATH)) return std::nullopt;
  if (S_ISCHR(status.st_mode) && status.st_rdev == makedev(1, 3)) return std::nullopt;  // It is /dev/null.
  return std::pair{status.st_dev, status.st_ino};
}

bool put(int fd, const Entry& entry) {
  pollfd room{fd, POLLOUT, 0};
  if (sys::poll({&room, 1}, 0).value == 0) return false;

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

void put_in_syslog(std::string_view message) {
  constexpr int kDaemonWarning = 28;
  const Entry entry('<', kDaemonWarning, ">stanch[", sys::process_id(), "]: ", message);
  sockaddr_un address{AF_UNIX, "/dev/log"};
  iovec text{const_cast<char*>(entry.c_str()), entry.view().size()};
  const msghdr letter{&address, sizeof address, &text, 1, nullptr, 0, 0};
  const Descriptor socket(sys::call(SYS_socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  sys::call(SYS_sendmsg, socket.get(), &letter, MSG_DONTWAIT | MSG_NOSIGNAL);
}

void deliver(int fd, std::string_view message) {
  if (!original_stderr || identify(fd) != original_stderr) return put_in_syslog(message);
  if (!put(fd, Entry("stanch: ", message, '\n'))) put_in_syslog(message);
}

Descriptor open_log_file() { return open_named(options.log_file.c_str(), O_WRONLY | O_APPEND | O_CREAT, 0640); }

Kept& keep(std::string_view message) {
  Kept& place = kept[kept_count.fetch_add(1, std::memory_order_relaxed) % kept.size()];
  place.is_whole = place.is_waiting = false;
  place.message = Line(message);
  place.is_whole = true;
  return place;
}

void hold(Kept& message) {
  message.is_waiting = true;
  any_waiting.store(true, std::memory_order_release);
}

}  // namespace

void init() { original_stderr = identify(2); }

void write(std::string_view message) {
  Kept& entry = keep(message);
  if (!options.log_enabled) return;
  if (!options.log_file.empty()) {
    const Descriptor file = open_log_file();
    if (file && put(file.get(), Entry("stanch[", sys::process_id(), "]: ", message, '\n'))) return;
  }

  if (ThreadBlock::current() == nullptr || !original_stderr) return deliver(2, message);
  // Closing a borrowed descriptor would flush a FUSE file (base/descriptor_table.h).
  struct statfs disk {};
  if (sys::call(SYS_statfs, "/proc/self/fd/2", &disk) && disk.f_type == FUSE_SUPER_MAGIC) return hold(entry);
  const Descriptor process(sys::call(SYS_pidfd_open, sys::process_id(), 0));
  const Descriptor borrowed(sys::call(SYS_pidfd_getfd, process.get(), 2, 0));
  if (borrowed) return deliver(borrowed.get(), message);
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
    if (!written && (written.error() != EAGAIN || !sys::poll({&room, 1}, -1))) return;
    text.remove_prefix(written ? static_cast<size_t>(written.value) : 0);
  }
}

bool is_waiting() { return any_waiting; }

void flush() {
  if (!any_waiting.load(std::memory_order_relaxed) || !any_waiting.exchange(false, std::memory_order_acquire)) return;
  for (Kept& each : kept) {
    if (each.is_waiting.exchange(false, std::memory_order_acquire)) deliver(2, each.message.view());
  }
}

void for_each_message(void (*visit)(std::string_view message, void* argument), void* argument) {
  const size_t count = kept_count;
  for (size_t index = count - std::min(count, kept.size()); index < count; ++index) {
    if (const Kept& each = kept[index % kept.size()]; each.is_whole) visit(each.message.view(), argument);
  }
}

namespace {

/// The messages are the parent's, which will also write those that are waiting.
void reset_log_in_child() {
  if (kept_count.exchange(0, std::memory_order_relaxed) == 0) return;
  for (Kept& each : kept) each.is_waiting.store(false, std::memory_order_relaxed);
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetLog{reset_log_in_child};

}  // namespace

}  // namespace stanch::log
