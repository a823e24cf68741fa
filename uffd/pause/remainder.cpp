#include "uffd/pause/remainder.h"

#include <sys/ioctl.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>

#include "base/clock.h"
#include "base/kernel/proc.h"
#include "base/signals.h"

namespace stanch {
namespace {

constexpr int kSyscallStop = SIGTRAP | 0x80;

bool takes_vector(long number) { return number == SYS_readv || number == SYS_writev; }
bool takes_message(long number) { return number == SYS_recvmsg || number == SYS_sendmsg; }

/// For a call that copies from one file to another and advances its own offsets: which argument is the count.
std::optional<size_t> count_of_copy(long number) {
  return number == SYS_sendfile          ? std::optional<size_t>(3)
         : number == SYS_copy_file_range ? std::optional<size_t>(4)
                                         : std::nullopt;
}

std::span<const iovec> vector_of(const BlockedCall& call) {
  if (takes_vector(call.number)) return {reinterpret_cast<const iovec*>(call.arguments[1]), call.arguments[2]};
  const auto& message = *reinterpret_cast<const msghdr*>(call.arguments[1]);
  return {message.msg_iov, message.msg_iovlen};
}

bool was_interrupted(long result) { return result == -EINTR || (result <= -512 && result >= -516); }

}  // namespace

iovec Remainder::piece_at(size_t offset) const {
  if (takes_vector(call_.number) || takes_message(call_.number)) {
    for (const iovec& piece : vector_of(call_)) {
      if (offset < piece.iov_len) return {static_cast<std::byte*>(piece.iov_base) + offset, piece.iov_len - offset};
      offset -= piece.iov_len;
    }
    return {};
  }
  const size_t buffer = call_.number == SYS_getrandom ? 0 : 1;
  const size_t size = call_.arguments[count_of_copy(call_.number).value_or(buffer + 1)];
  return {pointer_at(call_.arguments[buffer] + offset), size - std::min(size, offset)};
}

size_t Remainder::asked_bytes() const {
  constexpr size_t kMostInOneCall = 0x7ffff000;
  if (!takes_vector(call_.number) && !takes_message(call_.number)) return std::min(piece_at(0).iov_len, kMostInOneCall);
  size_t bytes = 0;
  for (const iovec& piece : vector_of(call_)) bytes += piece.iov_len;
  return std::min(bytes, kMostInOneCall);
}

bool Remainder::choose_first_step() {
  const bool receives = call_.is_read() || call_.number == SYS_recvfrom || call_.number == SYS_recvmsg;

  wanted_ = asked_bytes();
  step_ = Step::kTransfer;
  if (done_ >= wanted_ || (call_.socket_flags() & (MSG_DONTWAIT | MSG_PEEK | MSG_OOB | MSG_ERRQUEUE)) != 0)
    return false;
  if (call_.number == SYS_getrandom || call_.number == SYS_copy_file_range) return true;

  struct stat file {};
  const Text<80> path("/proc/", process_, "/task/", thread_, "/fd/", static_cast<int>(call_.arguments[0]));
  if (!sys::call(SYS_newfstatat, AT_FDCWD, path.c_str(), &file, 0)) return false;
  if (S_ISREG(file.st_mode)) return call_.number == SYS_sendfile;
  // A signal cuts short a read of /dev/zero, /dev/random or /dev/urandom. Other devices return short counts of their
  // own.
  const bool is_endless =
      S_ISCHR(file.st_mode) &&
      std::ranges::count(std::array{makedev(1, 5), makedev(1, 8), makedev(1, 9)}, file.st_rdev) != 0;
  if (is_endless || call_.number == SYS_pread64) return is_endless;
  // sendfile puts no more into a pipe than fits.
  if (call_.number == SYS_sendfile) return S_ISSOCK(file.st_mode);
  if (!receives && !S_ISCHR(file.st_mode)) return S_ISSOCK(file.st_mode) || S_ISFIFO(file.st_mode);
  // The rest could bring descriptors, and the kernel has overwritten the size of the buffer for them.
  if (call_.number == SYS_recvmsg && reinterpret_cast<const msghdr*>(call_.arguments[1])->msg_control != nullptr)
    return false;
  step_ = S_ISCHR(file.st_mode)                       ? Step::kAskTerminal
          : (call_.socket_flags() & MSG_WAITALL) != 0 ? Step::kAskSocketType
                                                      : Step::kAskLeastBytes;
  return S_ISCHR(file.st_mode) || S_ISSOCK(file.st_mode);
}

bool Remainder::note_result(long result) {
  if (was_interrupted(result)) return true;  // The signal's own stop comes next, and decides.
  // A socket reports its error once. Dropping it would turn a broken connection into a clean end of file.
  if (step_ == Step::kTransfer && (result == -ECONNRESET || result == -ETIMEDOUT)) done_ = static_cast<size_t>(result);
  if (result < 0) return false;
  switch (step_) {
    case Step::kAskLeastBytes:
      wanted_ = std::min(wanted_, static_cast<size_t>(option_));
      step_ = Step::kAskSocketType;
      break;
    case Step::kAskSocketType:
      if (option_ != SOCK_STREAM) return false;
      step_ = Step::kTransfer;
      break;
    case Step::kAskTerminal:
      if (!call_.is_read()) {
        terminal_ = {};
        step_ = Step::kTransfer;
        break;
      }
      wanted_ = (terminal_.c_lflag & ICANON) != 0 ? 0 : std::min<size_t>(wanted_, terminal_.c_cc[VMIN]);
      // With a timer between bytes, a new read would wait for its first byte without one.
      step_ = terminal_.c_cc[VTIME] != 0 ? Step::kAwaitByte : Step::kTransfer;
      break;
    case Step::kAwaitByte:
      step_ = Step::kTransfer;
      return result != 0;
    case Step::kTransfer:
      done_ += static_cast<size_t>(result);
      if (terminal_.c_cc[VTIME] != 0) step_ = Step::kAwaitByte;
      if (result == 0) return false;
      break;
  }
  return done_ < wanted_;
}

/// The same call as the thread's own, so that a seccomp filter that allowed one allows the other.
BlockedCall Remainder::next_transfer() {
  piece_ = piece_at(done_);
  piece_.iov_len = std::min(piece_.iov_len, wanted_ - done_);
  BlockedCall call = call_;
  auto& arguments = call.arguments;
  if (takes_vector(call.number)) {
    arguments[1] = address_of(&piece_), arguments[2] = 1;
  } else if (takes_message(call.number)) {
    message_ = {};
    message_.msg_iov = &piece_, message_.msg_iovlen = 1;
    arguments[1] = address_of(&message_);
  } else if (const std::optional<size_t> count = count_of_copy(call.number)) {
    arguments[*count] = piece_.iov_len;
  } else {
    const size_t buffer = call.number == SYS_getrandom ? 0 : 1;
    arguments[buffer] = address_of(piece_.iov_base), arguments[buffer + 1] = piece_.iov_len;
  }
  return call;
}

bool Remainder::start_step() {
  const uint64_t fd = call_.arguments[0];
  option_size_ = sizeof option_;
  readable_ = {static_cast<int>(fd), POLLIN, 0};
  patience_ = to_timespec(100ms * terminal_.c_cc[VTIME]);
  const auto ask_option = [&](uint64_t name) {
    return BlockedCall{SYS_getsockopt, {fd, SOL_SOCKET, name, address_of(&option_), address_of(&option_size_)}};
  };
  const BlockedCall call = step_ == Step::kAskLeastBytes   ? ask_option(SO_RCVLOWAT)
                           : step_ == Step::kAskSocketType ? ask_option(SO_TYPE)
                           : step_ == Step::kAskTerminal ? BlockedCall{SYS_ioctl, {fd, TCGETS, address_of(&terminal_)}}
                           : step_ == Step::kAwaitByte
                               ? BlockedCall{SYS_ppoll, {address_of(&readable_), 1, address_of(&patience_)}}
                               : next_transfer();
  if (step_ != Step::kTransfer && sys::is_forbidden(call.number)) return false;
  is_in_call_ = false;
  return tracee_.make_call(call) && sys::raw(SYS_ptrace, PTRACE_SYSCALL, thread_) == 0;
}

bool Remainder::begin(int process, const Tracee& tracee, const BlockedCall& call) {
  *this = {};
  process_ = process;
  thread_ = tracee.id();
  tracee_ = tracee;
  call_ = call;
  done_ = static_cast<size_t>(tracee.result());
  return tracee.result() > 0 && choose_first_step() && start_step();
}

bool Remainder::go_on(int status, bool gives_up) {
  if (!WIFSTOPPED(status)) return false;
  const bool is_event = status >> 16 != 0;
  const int signal = is_event || WSTOPSIG(status) == kSyscallStop ? 0 : WSTOPSIG(status);
  const auto resume = [&] { return sys::raw(SYS_ptrace, PTRACE_SYSCALL, thread_, 0, signal), true; };
  if (WSTOPSIG(status) == kSyscallStop) {
    if (!std::exchange(is_in_call_, true)) {
      if (gives_up) sys::raw(SYS_ptrace, PTRACE_INTERRUPT, thread_);
      return resume();
    }
    const std::optional<Tracee> after = Tracee::read(process_, thread_);
    if (after && note_result(after->result()) && !gives_up && start_step()) return true;
  } else if (!gives_up &&
             (is_event ? WSTOPSIG(status) == SIGTRAP : (tracee_.handled_signals() & signal_bit(signal)) == 0)) {
    return resume();  // A traced thread is woken even by a signal that the program ignores.
  }
  tracee_.give_result(static_cast<long>(done_));
  sys::raw(SYS_ptrace, PTRACE_DETACH, thread_, 0, signal);
  return false;
}

}  // namespace stanch
