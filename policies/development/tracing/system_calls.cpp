#include "policies/development/tracing/system_calls.h"

#include <alloca.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include <climits>

#include "policies/tracked/traced_space.h"

namespace stanch::traced_calls {
namespace {

/// One letter for each argument: `-` no pointer, `i` read, `o` may be written, `n` written for as many bytes as the
/// call returns; `v` and `V` vectors to read and to write, `m` and `M` messages likewise, `s` and `S` several messages.
struct Call {
  long number;
  std::string_view arguments;

  [[nodiscard]] bool is_nested() const { return arguments.find_first_of("vVmMsS") != std::string_view::npos; }
};

// clang-format off
#define C(name, arguments) {SYS_##name, arguments}
constexpr auto kCalls = std::to_array<Call>({
    C(read, "-n"), C(pread64, "-n"), C(write, "-i"), C(pwrite64, "-i"), C(getrandom, "n"), C(getdents64, "-n"), C(getcwd, "n"),
    C(readv, "-V"), C(preadv, "-V"), C(preadv2, "-V"), C(writev, "-v"), C(pwritev, "-v"), C(pwritev2, "-v"),
    C(recvmsg, "-M"), C(sendmsg, "-m"), C(recvmmsg, "-S--o"), C(sendmmsg, "-s"), C(recvfrom, "-n--oo"), C(sendto, "-i--i"),
    C(open, "i"), C(openat, "-i"), C(openat2, "-ii"), C(creat, "i"), C(access, "i"), C(faccessat, "-i"), C(faccessat2, "-i"),
    C(stat, "io"), C(lstat, "io"), C(fstat, "-o"), C(newfstatat, "-io"), C(statx, "-i--o"), C(statfs, "io"), C(fstatfs, "-o"),
    C(readlink, "in"), C(readlinkat, "-in"), C(chdir, "i"), C(chroot, "i"), C(truncate, "i"), C(mkdir, "i"), C(mkdirat, "-i"),
    C(rmdir, "i"), C(unlink, "i"), C(unlinkat, "-i"), C(rename, "ii"), C(renameat, "-i-i"), C(renameat2, "-i-i"), C(link, "ii"),
    C(linkat, "-i-i"), C(symlink, "ii"), C(symlinkat, "i-i"), C(mknodat, "-i"), C(chmod, "i"), C(fchmodat, "-i"), C(chown, "i"),
    C(lchown, "i"), C(fchownat, "-i"), C(utimensat, "-ii"), C(memfd_create, "i"), C(inotify_add_watch, "-i"), C(mount, "iii-i"),
    C(getxattr, "iin"), C(lgetxattr, "iin"), C(fgetxattr, "-in"), C(setxattr, "iii"), C(lsetxattr, "iii"), C(fsetxattr, "-ii"),
    C(listxattr, "in"), C(llistxattr, "in"), C(flistxattr, "-n"), C(sendfile, "--o"), C(splice, "-o-o"), C(copy_file_range, "-o-o"),
    C(ioctl, "--o"), C(fcntl, "--o"), C(pipe, "o"), C(pipe2, "o"), C(socketpair, "---o"), C(bind, "-i"), C(connect, "-i"),
    C(accept, "-oo"), C(accept4, "-oo"), C(getsockname, "-oo"), C(getpeername, "-oo"), C(setsockopt, "---i"), C(getsockopt, "---oo"),
    C(poll, "o"), C(ppoll, "o-oi"), C(select, "-oooo"), C(pselect6, "-oooo"), C(epoll_ctl, "---i"), C(epoll_wait, "-o"),
    C(epoll_pwait, "-o--i"), C(epoll_pwait2, "-o-ii"), C(futex, "i--ii"), C(nanosleep, "io"), C(clock_nanosleep, "--io"),
    C(clock_gettime, "-o"), C(clock_getres, "-o"), C(gettimeofday, "oo"), C(times, "o"), C(getitimer, "-o"), C(setitimer, "-io"),
    C(timer_settime, "--io"), C(timer_gettime, "-o"), C(timerfd_settime, "--io"), C(timerfd_gettime, "-o"), C(signalfd4, "-i"),
    C(rt_sigprocmask, "-io"), C(rt_sigtimedwait, "ioi"), C(rt_sigsuspend, "i"), C(rt_sigpending, "o"), C(wait4, "-o-o"),
    C(waitid, "--o-o"), C(uname, "o"), C(sysinfo, "o"), C(getrusage, "-o"), C(prlimit64, "--io"), C(getgroups, "-o"),
    C(setgroups, "-i"), C(sched_getaffinity, "--o"), C(sched_setaffinity, "--i"), C(prctl, "-o"), C(mincore, "--o"),
    C(vmsplice, "-v"), C(sched_getparam, "-o"), C(getresuid, "ooo"), C(getresgid, "ooo"), C(getcpu, "oo"), C(capget, "oo"),
    C(msgsnd, "-i"), C(msgrcv, "-o"), C(semtimedop, "-i-i"), C(mq_timedsend, "-i--i"), C(mq_timedreceive, "-n-oi")});
#undef C
// clang-format on

using Program = BoundedVector<sock_filter, BPF_MAXINSNS>;

constexpr sock_filter kAllow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
constexpr sock_filter kTrap = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP | kMark);

sock_filter load(size_t offset) { return BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<uint32_t>(offset)); }
sock_filter jump(uint16_t test, uint64_t value, size_t if_true, size_t if_false) {
  return BPF_JUMP(static_cast<uint16_t>(BPF_JMP | test | BPF_K), static_cast<uint32_t>(value),
                  static_cast<uint8_t>(if_true), static_cast<uint8_t>(if_false));
}

/// Ends with `verdict` if the 64-bit field at `offset` is in `range`.
void add_range_test(Program& program, size_t offset, PageRange range, sock_filter verdict) {
  constexpr uint64_t kWindow = uint64_t{1} << 32;
  for (uint64_t first = address_of(range.begin); first < address_of(range.end());
       first = round_down(first, kWindow) + kWindow) {
    const uint64_t last = std::min(address_of(range.end()) - 1, first | (kWindow - 1));
    for (const sock_filter step : {load(offset + 4), jump(BPF_JEQ, first >> 32, 0, 4), load(offset),
                                   jump(BPF_JGE, first, 0, 2), jump(BPF_JGT, last, 1, 0), verdict})
      program.push_back(step);
  }
}

template <class T>
T* real(T* pointer) {
  return reinterpret_cast<T*>(traced_space.contents(address_of(pointer)));
}

/// The pointers of one system call, and the untrapped addresses that the kernel is given in their place.
class Translation {
 public:
  explicit Translation(const Observer& observer) : observer_(observer) {}

  template <class T>
  T* give(T* pointer) const {
    if (traced_space.traps(address_of(pointer))) observer_.before(address_of(pointer), observer_.argument);
    return real(pointer);
  }
  void take_back(const void* pointer, size_t written) const {
    if (traced_space.contains(address_of(pointer))) observer_.after(address_of(pointer), written, observer_.argument);
  }

  void give_vectors(std::span<const iovec> theirs, iovec* ours) const {
    for (const iovec& part : theirs) *ours++ = {give(part.iov_base), part.iov_len};
  }
  void take_back_vectors(std::span<const iovec> theirs, size_t written) const {
    for (const iovec& part : theirs) {
      take_back(part.iov_base, std::min(written, part.iov_len));
      written -= std::min(written, part.iov_len);
    }
  }

 private:
  const Observer& observer_;
};

bool is_plausible(const void* array, size_t count) {
  return count <= IOV_MAX && (count == 0 || sys::is_readable(address_of(real(array))));
}

long call_with(long number, const sys::Arguments& with) {
  return sys::raw(number, with[0], with[1], with[2], with[3], with[4], with[5]);
}

long pass_vectors(long number, sys::Arguments arguments, bool writes, const Translation& translation) {
  const std::span theirs(real(reinterpret_cast<const iovec*>(arguments[1])), static_cast<size_t>(arguments[2]));
  if (!is_plausible(theirs.data(), theirs.size())) return call_with(number, arguments);
  auto* ours = static_cast<iovec*>(alloca(theirs.size_bytes()));
  translation.give_vectors(theirs, ours);
  arguments[1] = sys::word(ours);
  const long result = call_with(number, arguments);
  translation.take_back_vectors(theirs, writes && result > 0 ? static_cast<size_t>(result) : 0);
  return result;
}

long pass_message(long socket, msghdr* message, long flags, bool receives, const Translation& translation) {
  const long number = receives ? SYS_recvmsg : SYS_sendmsg;
  msghdr& theirs = *real(message);
  if (!is_plausible(message, 1) || !is_plausible(theirs.msg_iov, theirs.msg_iovlen))
    return sys::raw(number, socket, sys::word(&theirs), flags);
  const std::span<const iovec> parts(real(theirs.msg_iov), theirs.msg_iovlen);
  msghdr ours = theirs;
  ours.msg_iov = static_cast<iovec*>(alloca(parts.size_bytes()));
  translation.give_vectors(parts, ours.msg_iov);
  ours.msg_name = translation.give(theirs.msg_name);
  ours.msg_control = translation.give(theirs.msg_control);
  const long result = sys::raw(number, socket, sys::word(&ours), flags);
  const bool has_written = receives && result >= 0;
  translation.take_back_vectors(parts, has_written ? static_cast<size_t>(result) : 0);
  translation.take_back(theirs.msg_name, has_written ? ours.msg_namelen : 0);
  translation.take_back(theirs.msg_control, has_written ? ours.msg_controllen : 0);
  if (has_written)
    std::tie(theirs.msg_namelen, theirs.msg_controllen, theirs.msg_flags) =
        std::tie(ours.msg_namelen, ours.msg_controllen, ours.msg_flags);
  return result;
}

/// Sends or receives a vector of messages one at a time, as the kernel does.
long pass_messages(const sys::Arguments& arguments, bool receives, const Translation& translation) {
  auto* messages = reinterpret_cast<mmsghdr*>(arguments[1]);
  long done = 0;
  for (; done < std::min<long>(static_cast<unsigned>(arguments[2]), IOV_MAX); ++done) {
    const long flags =
        (arguments[3] & ~MSG_WAITFORONE) | (done != 0 && (arguments[3] & MSG_WAITFORONE) != 0 ? MSG_DONTWAIT : 0);
    const long result = pass_message(arguments[0], &messages[done].msg_hdr, flags, receives, translation);
    if (result < 0) return done != 0 ? done : result;
    real(&messages[done])->msg_len = static_cast<unsigned>(result);
  }
  return done;
}

}  // namespace

int install_filter(PageRange libc, PageRange ours) {
  Program program;
  for (const sock_filter step : {load(offsetof(seccomp_data, arch)), jump(BPF_JEQ, AUDIT_ARCH_X86_64, 1, 0), kAllow})
    program.push_back(step);
  add_range_test(program, offsetof(seccomp_data, instruction_pointer), ours, kAllow);
  program.push_back(load(offsetof(seccomp_data, nr)));
  for (const Call& call : kCalls) {
    const size_t start = program.size();
    program.push_back({});
    // The filter outlives an exec. There, libc and the traced space are elsewhere.
    if (call.is_nested()) add_range_test(program, offsetof(seccomp_data, instruction_pointer), libc, kTrap);
    for (size_t index = 0; index < call.arguments.size(); ++index) {
      if (call.arguments[index] != '-')
        add_range_test(program, offsetof(seccomp_data, args) + index * sizeof(uint64_t), traced_space.range(), kTrap);
    }
    program.push_back(kAllow);
    program[start] = jump(BPF_JEQ, static_cast<uint64_t>(call.number), 0, program.size() - start - 1);
  }
  program.push_back(kAllow);

  const sock_fprog filter{static_cast<unsigned short>(program.size()), program.begin()};
  const auto install = [&] {
    return sys::Result{sys::raw(SYS_seccomp, SECCOMP_SET_MODE_FILTER,
                                SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_SPEC_ALLOW, sys::word(&filter))}
        .error();
  };
  const int error = install();
  return error == EACCES && sys::call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ? install() : error;
}

long make(long number, const sys::Arguments& arguments, const Observer& observer) {
  const Translation translation(observer);
  const Call* call = std::ranges::find(kCalls, number, &Call::number);
  const std::string_view letters = call != kCalls.end() ? call->arguments : "";
  const char second = letters.size() > 1 ? letters[1] : '-';
  if (lower_case(second) == 'v') return pass_vectors(number, arguments, second == 'V', translation);
  if (lower_case(second) == 's') return pass_messages(arguments, second == 'S', translation);
  if (lower_case(second) == 'm')
    return pass_message(arguments[0], reinterpret_cast<msghdr*>(arguments[1]), arguments[2], second == 'M',
                        translation);

  const auto pointer = [&](size_t index) { return reinterpret_cast<void*>(arguments[index]); };
  sys::Arguments translated = arguments;
  for (size_t index = 0; index < letters.size(); ++index) {
    if (letters[index] != '-') translated[index] = sys::word(translation.give(pointer(index)));
  }
  const long result = call_with(number, translated);
  for (size_t index = 0; index < letters.size(); ++index) {
    if (translated[index] == arguments[index]) continue;
    translation.take_back(pointer(index), result < 0 || letters[index] == 'i' ? 0
                                          : letters[index] == 'n'             ? static_cast<size_t>(result)
                                                                              : SIZE_MAX);
  }
  return result;
}

}  // namespace stanch::traced_calls
