#include "base/descriptor_table.h"

#include <linux/close_range.h>
#include <linux/magic.h>
#include <sys/resource.h>
#include <sys/vfs.h>

#include <sys/prctl.h>
#include <algorithm>

#include "base/child_reset.h"
#include "base/futex.h"
#include "base/kernel/proc.h"
#include "base/spare_stack.h"

/// In the processor's base.S. The call is made only if `*current` still points to stanch_sequence, which the kernel
/// undoes whenever it takes the processor from the thread. Otherwise the result is kPreempted.
extern "C" long stanch_call_in_sequence(long number, const long* arguments, const void* current);
extern "C" [[gnu::visibility("hidden")]] const rseq_cs stanch_sequence;

namespace stanch {
namespace {

constexpr long kPreempted = -4096;

/// The least that the kernel copies.
constexpr int kAlwaysCopied = 64;
constexpr int kMarkSignal = 61;

constinit FutexWord copies_under_way{0};
constinit std::atomic<int> copying_process{0};
/// One bit for each kept descriptor. The last also stands for all higher ones.
constinit std::atomic<uint64_t> kept_descriptors{0};
STANCH_RESET_IN_CHILD constexpr ChildReset kResetCopies{[] { copies_under_way = 0, kept_descriptors = 0; }};

uint64_t bit_of_descriptor(unsigned fd) { return uint64_t{1} << std::min(fd, 63U); }

bool involves_descriptor(long number, const sys::Arguments& arguments) {
  constexpr std::array kWithout{SYS_madvise, SYS_mremap, SYS_munmap,    SYS_mprotect,      SYS_msync, SYS_mincore,
                                SYS_statfs,  SYS_clone,  SYS_getrusage, SYS_clock_gettime, SYS_prctl, SYS_prlimit64,
                                SYS_tgkill,  SYS_ptrace, SYS_wait4,     SYS_execve};
  return number == SYS_mmap ? (arguments[3] & MAP_ANONYMOUS) == 0 : std::ranges::count(kWithout, number) == 0;
}

/// What /proc shows of an open file. Two descriptors for which it differs at one moment are not the same open file.
struct OpenFile {
  std::array<char, sizeof(Path)> path{};
  int error = 0;
  std::optional<uint64_t> position;
  bool is_writable = false;

  OpenFile(std::string_view process, int fd) {
    error =
        sys::call(SYS_readlinkat, AT_FDCWD, Text<64>(process, "/fd/", fd).c_str(), path.data(), path.size()).error();
    const Text<64> details(process, "/fdinfo/", fd);
    position = proc::number(details.c_str(), "pos:");
    is_writable = (proc::number(details.c_str(), "flags:", 8).value_or(0) & O_ACCMODE) != O_RDONLY;
  }
  bool operator==(const OpenFile&) const = default;
  [[nodiscard]] bool is_known() const { return error == 0 && position && is_writable; }
};

/// True also once the whole process has ended.
bool has_first_thread(int process) {
  const Text<48> status("/proc/", process, "/status");
  return proc::number(status.c_str(), "VmSize:") || proc::number(status.c_str(), "Threads:").value_or(1) == 1;
}

}  // namespace

DescriptorTable::Copying::Copying() {
  copying_process = sys::process_id();
  ++copies_under_way;
}

DescriptorTable::Copying::~Copying() {
  --copies_under_way;
  wake(copies_under_way);
}

void DescriptorTable::await_copies() {
  if (copies_under_way.load() == 0 || copying_process != sys::process_id()) return;
  // The wait is bounded, since the host may itself be the file system that a copy's flush is waiting for.
  const Time deadline = now() + 1s;
  for (uint32_t seen = 0; (seen = copies_under_way.load()) != 0 && now() < deadline;)
    wait_while_equal(copies_under_way, seen, 100ms);
}

bool DescriptorTable::may_keep_copy(unsigned first, unsigned last) {
  return (kept_descriptors.load() & (2 * bit_of_descriptor(last) - bit_of_descriptor(first))) != 0;
}

bool DescriptorTable::starts_shared() { return static_cast<bool>(sys::call(SYS_close_range, ~0U, ~0U, 0)); }

void DescriptorTable::close_or_keep(int fd) {
  const long flags = sys::raw(SYS_fcntl, fd, F_GETFL);
  if (flags < 0) return;
  struct statfs disk {};
  const bool is_upload = (flags & O_ACCMODE) != O_RDONLY && sys::call(SYS_fstatfs, fd, &disk) &&
                         disk.f_type == FUSE_SUPER_MAGIC && !kept_.full();
  if (!is_upload) return static_cast<void>(sys::raw(SYS_close, fd));
  kept_.push_back(fd);
  kept_descriptors |= bit_of_descriptor(static_cast<unsigned>(fd));
}

int DescriptorTable::set_mark() {
  sys::Result file = sys::call(SYS_memfd_create, "stanch-table", MFD_CLOEXEC);
  if (!file) file = sys::call(SYS_openat, AT_FDCWD, "/", O_RDONLY | O_CLOEXEC);
  if (!file) return file.error();
  // A helper that this thread starts may replace the first three.
  const sys::Result moved{sys::raw(SYS_fcntl, file.value, F_DUPFD_CLOEXEC, 3)};
  if (moved) sys::raw(SYS_close, file.value);
  mark_ = static_cast<int>(moved ? moved.value : file.value);
  return sys::Result{sys::raw(SYS_fcntl, mark_, F_SETSIG, kMarkSignal)}.error();
}

int DescriptorTable::separate(bool is_shared) {
  new (this) DescriptorTable;
  host_ = sys::process_id();
  rlim_t copied = kAlwaysCopied;
  if (is_shared) {
    if (const int error = sys::call(SYS_close_range, kAlwaysCopied, ~0U, CLOSE_RANGE_UNSHARE).error()) return error;
  } else {
    rlimit limit{1024, 1024};
    sys::call(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
    copied = std::clamp<rlim_t>(limit.rlim_cur, 1024, 1 << 20);
  }
  for (rlim_t fd = 0; fd < copied; ++fd) close_or_keep(static_cast<int>(fd));
  has_sequence_ = static_cast<bool>(sys::call(SYS_rseq, &sequence_, sizeof sequence_, 0, cpu::kSequenceSignature));
  return set_mark();
}

long DescriptorTable::call(long number, const sys::Arguments& arguments) {
  // A checkpoint between the check and the call takes the processor from us, which the restartable sequence notices.
  // So does strace at every call, but no checkpoint can be made under it, so after a few tries the check must do.
  constexpr int kMostTries = 16;
  for (int tries = 1; involves_descriptor(number, arguments); ++tries) {
    __atomic_store_n(&sequence_.rseq_cs, address_of(&stanch_sequence), __ATOMIC_RELAXED);
    if (is_lost_ || sys::raw(SYS_fcntl, mark_, F_GETSIG) != kMarkSignal) return is_lost_ = true, -EBADF;
    if (!has_sequence_ || tries == kMostTries) break;
    const long result = stanch_call_in_sequence(number, arguments.data(), &sequence_.rseq_cs);
    if (result != kPreempted) return result;
  }
  const auto [a, b, c, d, e, f] = arguments;
  return sys::raw(number, a, b, c, d, e, f);
}

void DescriptorTable::release_closed() {
  for (size_t index = kept_.size(); index-- > 0;) {
    const int fd = kept_[index];
    const OpenFile ours("/proc/thread-self", fd);
    const OpenFile theirs(Text<32>("/proc/", host_).view(), fd);
    // The host may be writing, so ours is read on both sides of theirs. Its own entry is empty once its first thread
    // ends.
    const bool is_known = ours.is_known() && ours == OpenFile("/proc/thread-self", fd) &&
                          (theirs.error == ENOENT ? has_first_thread(host_) : theirs.position.has_value());
    const bool is_closed =
        is_known ? ours != theirs : is_lost_ || sys::call(SYS_tgkill, host_, host_, 0).error() == ESRCH;
    if (!is_closed) continue;
    sys::call_unrefused(SYS_close, {fd});
    kept_.erase_unordered(kept_[index]);
    if (fd < 63) kept_descriptors &= ~bit_of_descriptor(static_cast<unsigned>(fd));
  }
}

void DescriptorTable::hand_over() {
  release_closed();
  // It shares no memory, because it keeps credentials that the host may be about to give up.
  if (!keeps_copies() || sys::call(SYS_clone, CLONE_FILES | CLONE_UNTRACED, 0, 0, 0, 0).value != 0) return;
  sys::call(SYS_prctl, PR_SET_NAME, "stanch-holder");
  proc::for_each_line("/proc/thread-self/maps", [&](std::string_view line) {
    const proc::MapsLine mapping(line);
    const auto holds = [&](const void* needed) { return mapping.range.contains(needed); };
    if (mapping.range.size >= 2 * kMiB && (mapping.protection() & PROT_WRITE) != 0 && !holds(this) &&
        !holds(&kept_descriptors) && !holds(pointer_at(current_stack_pointer())))
      sys::unmap(mapping.range);
  });
  for (; keeps_copies(); release_closed()) sleep_for(20ms);
  sys::raw(SYS_exit, 0);
}

}  // namespace stanch
