// Every call that can tell a file's mapping from anonymous memory does to our pages what it does to the kernel's own.
// docs/hosts.md lists the calls.
#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include <atomic>
#include <cstring>
#include <sstream>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"

extern "C" void* map_plain_memory(size_t size);

namespace stanch::test {
namespace {

constexpr size_t kPiece = 4 * kPageSize;
constexpr size_t kMappingSize = 256 * kKiB;
constexpr int kGuard = 102;

/// Does something to kPiece bytes, and returns the call's result.
using Call = std::function<long(std::byte*)>;

long advise_through_pidfd(std::byte* pages, int advice, bool by_name) {
  const iovec range{pages, kPiece};
  const Descriptor self(sys::call(SYS_pidfd_open, getpid(), 0));
  using Function = ssize_t(int, const iovec*, size_t, int, unsigned);
  auto* const named = reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, "process_madvise"));
  return by_name ? named(self.get(), &range, 1, advice, 0)
                 : syscall(SYS_process_madvise, self.get(), &range, 1, advice, 0);
}

long attach_segment_over(std::byte* pages) {
  const int segment = shmget(IPC_PRIVATE, kPiece, 0600);
  auto* other_view = static_cast<char*>(shmat(segment, nullptr, 0));
  const bool is_placed = shmat(segment, pages, SHM_REMAP) == pages;
  shmctl(segment, IPC_RMID, nullptr);
  in_child([] {});
  other_view[0] = 9;
  return is_placed ? 0 : -1;
}

long remap(std::byte* pages, size_t size, size_t new_size, int flags) {
  auto* moved = static_cast<char*>(mremap(pages, size, new_size, flags, nullptr));
  return moved == MAP_FAILED ? -1 : moved[0] * 256 + moved[new_size - 1];
}

std::vector<Call> calls() {
  std::vector<Call> all{
      [](std::byte* pages) { return madvise(pages, kPiece, kGuard) | madvise(pages, kPiece, kGuard + 1); },
      [](std::byte* pages) { return madvise(pages + 1, kPageSize, MADV_DONTNEED); },
      [](std::byte* pages) { return mlock(pages, kPiece) | madvise(pages, kPiece, MADV_DONTNEED); },
      [](std::byte* pages) { return mlock(pages, kPiece) | madvise(pages, kPiece, MADV_DONTNEED_LOCKED); },
      [](std::byte* pages) { return mprotect(pages, kPiece, PROT_READ) | madvise(pages, kPiece, MADV_DONTNEED); },
      [](std::byte* pages) { return mprotect(pages, kPiece, PROT_READ | PROT_EXEC); },
      [](std::byte* pages) { return syscall(SYS_pkey_mprotect, pages, kPiece, PROT_READ | PROT_EXEC, -1); },
      [](std::byte* pages) { return remap(pages, 0, kPiece, MREMAP_MAYMOVE); },
      [](std::byte* pages) { return remap(pages, kPiece, 2 * kPiece, MREMAP_MAYMOVE); },
      [](std::byte* pages) { return remap(pages, kPiece, kPiece, MREMAP_MAYMOVE | MREMAP_DONTUNMAP); },
      [](std::byte* pages) { return remap_file_pages(pages, kPiece, 0, 0, 0); },
      [](std::byte* pages) { return msync(pages, kPiece, MS_SYNC | MS_INVALIDATE); },
      [](std::byte* pages) { return prctl(PR_SET_VMA, PR_SET_VMA_ANON_NAME, pages, kPiece, "name"); },
      [](std::byte* pages) { return syscall(462, pages, kPiece, 0) | madvise(pages, kPiece, MADV_DONTNEED); },  // mseal
      [](std::byte* pages) {
        int policy = 0;
        if (syscall(SYS_mbind, pages, kPiece, MPOL_LOCAL, nullptr, 0, 0) != 0) return -1;
        in_child([] {});
        syscall(SYS_get_mempolicy, &policy, nullptr, 0, pages, MPOL_F_ADDR);
        return policy;
      },
      attach_segment_over};
  // Every advice up to the last that Linux has, and one beyond. A huge page, or one that is freed lazily, may or may
  // not come. The two from 100 on take a page of the machine out of use.
  for (int advice = 0; advice <= 26; ++advice) {
    if (advice == MADV_FREE || advice == 25) continue;
    all.emplace_back([=](std::byte* pages) { return madvise(pages, kPiece, advice); });
  }
  for (const int advice : {MADV_DONTNEED, MADV_DONTNEED_LOCKED, MADV_REMOVE, MADV_WIPEONFORK}) {
    all.emplace_back([=](std::byte* pages) { return posix_madvise(pages, kPiece, advice); });
    all.emplace_back([=](std::byte* pages) { return syscall(SYS_madvise, pages, kPiece, advice); });
    for (const bool by_name : {false, true})
      all.emplace_back([=](std::byte* pages) { return advise_through_pidfd(pages, advice, by_name); });
  }
  return all;
}

int byte_at(const std::byte* address) {
  return sys::is_readable(address_of(address)) ? static_cast<int>(*address) : 255;
}

/// All that a program could see of a call on the middle of a mapping.
std::string outcome_of(const Call& call, std::byte* mapping) {
  std::byte* pages = mapping + kMappingSize / 2;
  std::ostringstream seen;
  const long result = call(pages);
  seen << result << ' ' << (result == -1 ? errno : 0) << ' ' << permissions_of(pages).substr(0, 3);
  for (const std::byte* at : {pages - kPageSize, pages, pages + kPiece - 8, pages + kPiece}) seen << ' ' << byte_at(at);
  int status = 0;
  const pid_t child = fork();
  if (child == 0) _exit(byte_at(pages));
  EXPECT(waitpid(child, &status, 0) == child);
  return seen << ' ' << status, seen.str();
}

std::byte* filled(void* memory, size_t size = kMappingSize) {
  return static_cast<std::byte*>(std::memset(memory, 7, size));
}

bool maps_a_file(const void* address) {
  bool found = false;
  proc::for_each_line("/proc/self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    found = found || (line.range.contains(address) && !line.name.empty());
  });
  return found;
}

/// Leaks mappings until one has left anonymous memory.
std::byte* spilled_mapping() {
  std::vector<std::byte*> mappings;
  std::byte* found = nullptr;
  EVENTUALLY((mappings.push_back(filled(map_plain_memory(kMappingSize))), found = mappings[mappings.size() * 3 / 4],
              maps_a_file(found + kMappingSize / 2)));
  return found;
}

TEST_CASE("anonymous: each call that can tell a file from anonymous memory gives what it gives on the kernel's") {
  with_and_without_uffd([] {
    spilled_mapping();
    size_t index = 0;
    // Each in a child, since some make a module's mappings stay with the kernel.
    for (const Call& call : calls()) {
      in_child([&] {
        const std::string ours = outcome_of(call, spilled_mapping());
        const std::string kernels = outcome_of(call, filled(sys::map_anonymous(kMappingSize)));
        if (ours != kernels) dprintf(STDERR_FILENO, "call %zu: %s, not %s\n", index, ours.c_str(), kernels.c_str());
        EXPECT(ours == kernels);
      });
      ++index;
    }
  });
}

TEST_CASE("anonymous: purging page by page zeroes and makes few mappings, with a pause or without") {
  for (const bool can_pause : {true, false}) {
    with_and_without_uffd([&] {
      const Leak leak(whole_pages(64));
      leak.await_spill();
      if (!can_pause)
        std::thread([] {
          epoll_event event{};
          epoll_wait(epoll_create1(0), &event, 1, 100'000);
        }).detach();
      for (size_t index = 0; index < leak.count(); ++index) {
        for (std::byte* page = leak[index]; page < leak[index] + leak.object_size(); page += 2 * kPageSize)
          EXPECT(madvise(page, kPageSize, MADV_DONTNEED) == 0 && page_is_zero(page) && !page_is_zero(page + kPageSize));
      }
      size_t mappings = 0;
      proc::for_each_line("/proc/self/maps", [&](std::string_view) { ++mappings; });
      EXPECT(mappings < 400);
    });
  }
}

TEST_CASE("anonymous: another thread's stores survive a call that needs anonymous memory, or the call fails") {
  for (const bool can_pause : {true, false}) {
    with_and_without_uffd(
        [&] {
          std::byte* mapping = spilled_mapping();
          auto* tally = new (mapping) std::atomic<uint64_t>(0);
          uint64_t stores = 0;
          std::jthread storing([&](const std::stop_token& stop) {
            for (; !stop.stop_requested(); ++stores) ++*tally;
          });
          EVENTUALLY(*tally != 0);
          const int result = madvise(mapping, kMappingSize, MADV_WIPEONFORK);
          EXPECT(can_pause ? result == 0 && !maps_a_file(mapping) : result == -1 && errno == EAGAIN);
          storing = {};
          EXPECT(*tally == stores);
        },
        {can_pause ? "RUNTIME_PAUSE=auto" : "RUNTIME_PAUSE=off"});
  }
}

TEST_CASE("anonymous: whole pages stay as they are in a program that can advise behind libc's back") {
  with_and_without_uffd([] {
    const auto advise = load_fixture<long(void*, long, long)>("bare_madvise", "make_bare_call");
    const Leak pages(whole_pages());
    Leak().await_spill();
    EXPECT(advise(pages[5000], kPageSize, MADV_DONTNEED) == 0 && page_is_zero(pages[5000]));
  });
}

}  // namespace
}  // namespace stanch::test
