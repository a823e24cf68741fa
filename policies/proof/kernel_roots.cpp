#include "policies/proof/kernel_roots.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "base/kernel/proc.h"
#include "policies/heap/space.h"
#include "policies/heap/span.h"
#include "uffd/survey.h"

namespace stanch::proof {
namespace {

constinit std::atomic<bool> has_made_timers{false};

struct PipeEnd {
  uint64_t pipe;
  bool is_for_reading;
  int descriptor;

  auto operator<=>(const PipeEnd&) const = default;
};

/// Appends the hexadecimal number that follows `mark` in each line that starts with `label`.
bool read_values(const char* path, std::string_view label, std::string_view mark, Document& bytes) {
  return proc::for_each_line(path, [&](std::string_view line) {
    const size_t at = line.starts_with(label) ? line.find(mark) : std::string_view::npos;
    if (at == std::string_view::npos) return;
    line.remove_prefix(at + mark.size());
    bytes.append(std::bit_cast<std::array<char, 8>>(leading_number(trim(line), 16).value_or(0)));
  });
}

/// Copies what waits in a pipe, and leaves it there. False if some may be missing.
bool peek(const char* path, Document& bytes) {
  const Descriptor pipe = Descriptor::open(path, O_RDONLY | O_NONBLOCK);
  std::array<int, 2> ends{};
  if (!pipe || !sys::call(SYS_pipe2, ends.data(), O_CLOEXEC | O_NONBLOCK)) return false;
  const Descriptor out({ends[0]});
  const Descriptor in({ends[1]});
  sys::call(SYS_fcntl, in.get(), F_SETPIPE_SZ, sys::call(SYS_fcntl, pipe.get(), F_GETPIPE_SZ).value);
  const long size = std::max(sys::call(SYS_tee, pipe.get(), in.get(), INT32_MAX, SPLICE_F_NONBLOCK).value, 0L);
  int waiting = 0;
  return sys::call(SYS_ioctl, pipe.get(), FIONREAD, &waiting) && waiting <= size &&
         bytes.resize(bytes.size() + static_cast<size_t>(size)) &&
         (size == 0 || sys::call(SYS_read, out.get(), bytes.end() - size, size).value == size);
}

}  // namespace

void note_known_to_kernel(const void* value) {
  constexpr uintptr_t kAddressBits = (uintptr_t{1} << 47) - 1;
  for (const uintptr_t address : {address_of(value), address_of(value) - 1}) {
    if (Span* span = span_of(pointer_at(address & kAddressBits))) span->run.is_known_to_kernel = true;
  }
}

void note_timer() { has_made_timers = true; }

std::optional<std::string_view> read_kernel_roots(Document& bytes) {
  constexpr std::string_view kHasRings =
      "the program uses io_uring or asynchronous I/O, whose requests only the kernel sees";
  if (Survey::has_noted_rings()) return kHasRings;
  if (!read_values("/proc/self/timers", "signal:", "/", bytes) && has_made_timers)
    return "this kernel does not list timers";

  const Text<64> host = Survey::host_directory().value_or(Text<64>());
  const Text<96> path(host.view(), "/fd");
  const Descriptor directory = Descriptor::open(path.c_str(), O_PATH | O_DIRECTORY);
  Vector<PipeEnd> pipes;
  bool has_ring = false;
  bool is_whole = true;
  const bool is_listed = proc::for_each_numbered(path.c_str(), [&](int descriptor) {
    const Text<16> name(descriptor);
    std::array<char, 32> letters;
    const sys::Result length = sys::call(SYS_readlinkat, directory.get(), name.c_str(), letters.data(), letters.size());
    is_whole = is_whole && length;
    std::string_view target(letters.data(), length ? static_cast<size_t>(length.value) : 0);
    has_ring = has_ring || target == "anon_inode:[io_uring]";
    if (target == "anon_inode:[eventpoll]")
      is_whole = read_values(Text<96>(host.view(), "/fdinfo/", descriptor).c_str(), "tfd:", "data:", bytes) && is_whole;
    // The link's own mode tells which end it is.
    if (struct stat link{}; take_until(target, '[') == "pipe:" &&
                            sys::call(SYS_newfstatat, directory.get(), name.c_str(), &link, AT_SYMLINK_NOFOLLOW))
      pipes.push_back({leading_number(target).value_or(0), (link.st_mode & S_IRUSR) != 0, descriptor});
  });
  if (has_ring) return kHasRings;

  std::ranges::sort(pipes);
  for (size_t index = 1; index < pipes.size(); ++index) {
    if (pipes[index].pipe == pipes[index - 1].pipe && pipes[index].is_for_reading && !pipes[index - 1].is_for_reading)
      is_whole = peek(Text<96>(path.view(), '/', pipes[index].descriptor).c_str(), bytes) && is_whole;
  }
  if (!is_listed || !is_whole || pipes.failed() || bytes.failed())
    return "/proc does not show the program's descriptors";
  return std::nullopt;
}

}  // namespace stanch::proof
