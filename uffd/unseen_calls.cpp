#include "uffd/unseen_calls.h"

#include <linux/futex.h>
#include <sys/auxv.h>
#include <sys/uio.h>

#include "base/elf_file.h"
#include "base/files.h"
#include "base/kernel/proc.h"
#include "base/random.h"
#include "cpu/bare_calls.h"

namespace stanch {
namespace {

/// A hash of each module that has been read. A forked child goes on from its parent's.
constinit std::array<uint64_t, 2048> read_modules{};

/// Calls `visit(piece)` for overlapping pieces of a module's mapping. False if it cannot be read.
template <class Visit>
bool for_each_piece_of(PageRange range, uint64_t offset, std::string_view name, Visit visit) {
  // Reading the file maps nothing in, so it leaves the resident size alone. It may have been replaced or hidden,
  // though.
  const Descriptor file = Descriptor::open(Path(name).c_str(), O_RDONLY);
  std::array<std::byte, 64 * kKiB> piece;
  for (size_t at = 0; at < range.size; at += piece.size() - 2 * kBareCallReach) {
    const iovec to{piece.data(), std::min(piece.size(), range.size - at)};
    const iovec from{range.begin + at, to.iov_len};
    const sys::Result got = file ? sys::call(SYS_pread64, file.get(), to.iov_base, to.iov_len, offset + at)
                                 : sys::call(SYS_process_vm_readv, sys::thread_id(), &to, 1, &from, 1, 0);
    if (!got) return false;
    visit(std::span(piece).first(static_cast<size_t>(got.value)));
  }
  return true;
}

/// The loader, and the libraries that had some of libc's system calls before glibc 2.34.
bool is_part_of_glibc(std::string_view path) {
  return std::ranges::any_of(std::array{"ld-linux", "ld-2.", "libpthread.so", "libpthread-2.", "librt.so", "librt-2."},
                             [&](const char* start) { return file_name_of(path).starts_with(start); });
}

/// `head` is the module's first mapping, which holds its notes. It usually holds its names too, but often beside
/// other text, such as libseccomp's list of every call.
bool read_module(UnseenCalls& found, PageRange head, const proc::MapsLine& code) {
  using namespace std::string_view_literals;
  // liburing has every call in it. What matters is whether another module uses them.
  const bool is_liburing = file_name_of(code.name).starts_with("liburing");
  const auto has = [](std::span<const std::byte> piece, std::string_view text) {
    return memmem(piece.data(), piece.size(), text.data(), text.size()) != nullptr;
  };
  bool is_go = false;
  const auto read_notes = [&](std::span<const std::byte> piece) { is_go = is_go || has(piece, "\4\0\0\0Go\0\0"sv); };
  const auto read_names = [&](std::span<const std::byte> piece) {
    for (const std::string_view name :
         {"\0io_uring_register_buf"sv, "\0io_uring_setup_buf_ring"sv, "\0io_uring_register\0"sv})
      found.registers_buffers |= !is_liburing && has(piece, name);
    found.has_known_ring |= !is_liburing && has(piece, "\0io_uring_queue_init"sv);
  };
  const FileExtent names = dynamic_names_in(code.name).value_or(FileExtent{0, head.size});
  return for_each_piece_of({head.begin, std::min(head.size, 16 * kPageSize)}, 0, code.name, read_notes) &&
         for_each_piece_of({head.begin + names.offset, names.size}, names.offset, code.name, read_names) &&
         for_each_piece_of(code.range, code.offset, code.name, [&](std::span<const std::byte> piece) {
           for_each_bare_call(piece, [&](BareCall call) {
             found.forks |= call.is_any_of({cpu::kForkCall});
             found.sets_up_ring |= call.is_any_of({SYS_io_uring_setup, SYS_io_setup});
             found.has_known_ring |= !is_liburing && call.is_any_of({SYS_io_uring_setup});
             found.registers_buffers |= !is_liburing && call.is_any_of({SYS_io_uring_register});
             // Go's runtime keeps to its own heap, and so do the children that it clones, until they exec.
             if (is_go) return;
             found.forks |= call.is_any_of({SYS_clone, SYS_clone3});
             found.advises |= call.is_any_of({SYS_madvise, SYS_process_madvise});
             found.shares_futex |=
                 call.is_any_of({SYS_futex}) && call.has_second_argument({FUTEX_WAIT, FUTEX_WAIT_BITSET}) &&
                 !call.has_second_argument({FUTEX_WAIT_PRIVATE, FUTEX_WAKE_PRIVATE, FUTEX_WAIT_BITSET_PRIVATE});
           });
         });
}

}  // namespace

bool UnseenCalls::read_new_modules() {
  PageRange head;
  bool is_complete = true;
  const bool is_listed = proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    if (line.offset == 0) head = line.range;
    const auto holds = [&](auto* function) { return line.range.contains(reinterpret_cast<const void*>(function)); };

    if (!line.is_code_of_a_module() || holds(&getauxval) || holds(&read_module) || is_part_of_glibc(line.name)) return;
    uint64_t hash = scramble(address_of(line.range.begin) + scramble(line.range.size));
    for (const char letter : line.name) hash = scramble(hash + static_cast<uint8_t>(letter));
    uint64_t& known = read_modules[hash % read_modules.size()];
    if (known == hash) return;
    if (read_module(*this, head, line)) {
      known = hash;
    } else {
      is_complete = false;
    }
  });
  return is_listed && is_complete;
}

}  // namespace stanch
