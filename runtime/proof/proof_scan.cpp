#include "runtime/proof/proof_scan.h"

#include "base/files.h"
#include "base/kernel/proc.h"
#include "base/pressure.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "policies/leaks/roots.h"
#include "policies/proof/kernel_roots.h"
#include "policies/proof/reachability.h"
#include "runtime/loader/loaded_objects.h"
#include "uffd/parking/monitor.h"
#include "uffd/pause/pause.h"

namespace stanch::proof {
namespace {

constexpr Duration kLongestHold = 100ms;
constexpr std::string_view kNoRoom = "there is no memory for a snapshot";

/// A runtime that keeps pointers compressed, shifted or inverted.
struct PointerHider {
  std::string_view name;
  std::string_view library;
  std::string_view symbol;
};
constexpr auto kPointerHiders = std::to_array<PointerHider>({
    {"V8", "libv8.", "_ZN2v87Isolate10GetCurrentEv"},
    {"V8", "libnode.", "napi_create_object"},
    {"the JVM", "libjvm.", "JNI_CreateJavaVM"},
    {"SpiderMonkey", "libmozjs", "_Z13JS_NewContextjP9JSRuntime"},
    {"JavaScriptCore", "libjavascriptcore", "JSGlobalContextCreate"},
    {"Boehm's collector", "libgc.", "GC_malloc"},
    {"the .NET runtime", "libcoreclr.", "coreclr_initialize"},
});
constinit std::atomic<const PointerHider*> pointer_hider{nullptr};

/// Less than this is left to the host.
uint64_t reserve() { return std::clamp<uint64_t>(pressure::last_reading().limit / 16, 4 * kMiB, 256 * kMiB); }
uint64_t room() {
  return pressure::last_reading().limit != 0 ? pressure::last_reading().headroom_without_cache : UINT64_MAX;
}
uint64_t own_figure(std::string_view label) {
  return proc::number("/proc/thread-self/status", label).value_or(0) * kKiB;
}

/// Nothing tells such pages from those never used, which reading would allocate. VmSwap leaves them out.
bool has_swapped_shared_memory() {
  return proc::number("/proc/meminfo", "SwapFree:") != proc::number("/proc/meminfo", "SwapTotal:") &&
         proc::number("/proc/thread-self/smaps_rollup", "Swap:").value_or(0) * kKiB > own_figure("VmSwap:");
}

/// Libraries may be loaded at any time, and a ring need not have a descriptor of the host's.
void look_at_mappings(Findings::Header& header) {
  proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const std::string_view file = file_name_of(proc::MapsLine(text).name);
    if (file.starts_with("[aio]") && header.obstacle.empty())
      header.obstacle << "the program uses asynchronous I/O, whose requests only the kernel sees";
    for (const PointerHider& hider : kPointerHiders) {
      if (file.starts_with(hider.library)) pointer_hider = &hider;
    }
  });
  if (const PointerHider* hider = pointer_hider)
    header.obstacle = Text<200>(hider->name, " may compress or mangle pointers");
}

}  // namespace

void look_for_pointer_hiders() {
  for (const PointerHider& hider : kPointerHiders) {
    if (find_definer(hider.symbol)) pointer_hider = &hider;
  }
}

std::optional<std::string_view> ProofScan::begin() {
  began_ = now();
  paused_time_ = {};
  findings_ = Findings(counter(Counter::kSpanBytes) + counter(Counter::kCyclicBytes));
  if (!findings_) return kNoRoom;
  if (is_in_doubt_ || pointer_hider != nullptr) look_at_mappings(findings_.header());
  if (!findings_.header().obstacle.empty()) return findings_.header().obstacle.view();
  if (sys::is_forbidden(SYS_wait4) || sys::is_forbidden(SYS_tgkill))
    return "a seccomp filter forbids waiting for a snapshot";
  if (const auto obstacle = Pause::obstacle(Pause::Need::kProof)) return obstacle;

  // The snapshot has page tables and marks of its own, and the host copies each page that it writes meanwhile.
  pressure::refresh();
  const uint64_t least = reserve() + own_figure("VmPTE:") + counter(Counter::kSpanBytes) / 256;
  if (room() < least) return kNoRoom;
  could_reach_limit_ = room() < least + own_figure("RssAnon:");

  Monitor::restore_everything();
  const Pause pause(Pause::Need::kProof);
  const auto obstacle = pause ? take_snapshot(pause, could_reach_limit_ && last_length_ < kLongestHold / 2)
                              : "the program's threads could not be paused";
  if (pause.began() != Time{}) paused_time_ = now() - pause.began();
  return obstacle;
}

std::optional<std::string_view> ProofScan::take_snapshot(const Pause& pause, bool holds_to_the_end) {
  // Taking these locks before the pause would keep a lone thread from reaching it.
  if (heap->mutex().is_locked() || sharing::is_busy()) return "a thread was inside the heap at each pause";
  if (!pause.registers()) return kNoRoom;
  kernel_roots_ = {};
  if (const auto obstacle = read_kernel_roots(kernel_roots_)) return obstacle;
  if (!sharing::make_all_private() || snapshot_.take_in(pause, run_in_snapshot, this) != 0) return kNoRoom;
  findings_.keep_from_forks();
  count(Counter::kScans);

  Findings::Header& header = findings_.header();
  const Time deadline = now() + kLongestHold;
  if (expects_shared_memory_ && !header.await(Findings::kReadSharedMemory, deadline)) {
    snapshot_.cancel();
    return "the program's shared memory is too large to read in a pause";
  }
  if (holds_to_the_end) header.await(Findings::kFinished, deadline);
  return std::nullopt;
}

void ProofScan::run_in_snapshot(const StoppedThreads& stopped, void* scan) {
  ProofScan& self = *static_cast<ProofScan*>(scan);
  Findings::Header& header = self.findings_.header();
  if (!leaks::may_have_shared_roots()) header.announce(Findings::kReadSharedMemory);
  Reachability reachability(self.outlines_);
  const auto add = [&](const leaks::Extent& root) {
    reachability.add_root(pointer_at(root.begin), root.end - root.begin);
  };

  // With no threads named, whole stacks count. A coroutine may have live frames below a thread's stack pointer.
  Vector<leaks::Extent> roots;
  const leaks::Extent own_data{address_of(our_extent().begin), address_of(our_extent().end())};
  bool is_whole =
      stopped.complete && reachability && leaks::find_roots({{}, false, own_data, Reachability::covers}, roots);
  header.has_shared_memory = std::ranges::any_of(roots, &leaks::Extent::is_shared);
  is_whole = is_whole && (self.expects_shared_memory_ || !header.has_shared_memory);
  for (const leaks::Extent& root : roots) {
    if (is_whole && root.is_shared) add(root);
  }
  header.announce(Findings::kReadSharedMemory);
  look_at_mappings(header);
  if (header.has_shared_memory && header.obstacle.empty() && has_swapped_shared_memory())
    header.obstacle << "some of the program's shared memory is in swap";
  if (!is_whole || !header.obstacle.empty()) return;

  for (size_t index = 0; index < roots.size();) {
    // A pointer may lie across the cut between two.
    leaks::Extent root = roots[index++];
    for (; index < roots.size() && roots[index].begin == root.end; ++index) root.end = roots[index].end;
    add(root);
  }
  for (const auto bytes : {std::as_bytes(stopped.registers), std::as_bytes(std::span(self.kernel_roots_))})
    reachability.add_root(bytes.data(), bytes.size());
  if (reachability.finish(self.findings_)) header.announce(Findings::kFinished);
}

bool ProofScan::poll() {
  if (!is_running()) return false;
  if (!snapshot_.poll()) {
    if (could_reach_limit_) pressure::refresh();
    if (room() >= reserve()) return false;
    snapshot_.cancel();
  }
  last_length_ = now() - began_;
  return true;
}

const Findings* ProofScan::findings() const {
  return findings_.header().progress == Findings::kFinished ? &findings_ : nullptr;
}

std::string_view ProofScan::obstacle() const {
  return findings_.header().obstacle.empty() ? kNoRoom : findings_.header().obstacle.view();
}

void ProofScan::conclude() {
  const Findings::Header& header = findings_.header();
  if (header.progress >= Findings::kReadSharedMemory) expects_shared_memory_ = header.has_shared_memory;
  is_in_doubt_ = findings() == nullptr;
  if (findings() != nullptr) {
    outlines_.clear();
    outlines_.append(findings_.outlines());
    count(Counter::kScanReadBytes, header.read_bytes);
  }
  findings_ = {};
}

}  // namespace stanch::proof
