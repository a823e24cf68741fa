// What a scan's process hands back to the keeper, in memory that the two share.
#pragma once

#include <sys/mman.h>

#include "base/futex.h"
#include "base/owned.h"
#include "base/text.h"
#include "policies/heap/pool.h"
#include "policies/proof/outline.h"

namespace stanch::proof {

/// What the scan found in one span or large object that no thread was allocating from.
struct Finding {
  SpanName span;
  Pool* pool = nullptr;
  PageRange range;
  bool is_large = false;
  /// For a cyclic pool: this many words of lost slots follow the finding.
  uint32_t words = 0;
  uint64_t lost_objects = 0;
  uint64_t kept_objects = 0;
  uint64_t object_size = 0;
  /// For any other, unless it is large: the pages that hold part of a lost object, and of no other.
  PageSet lost_pages;

  [[nodiscard]] std::span<const uint64_t> lost_slots() const {
    return {reinterpret_cast<const uint64_t*>(this + 1), words};
  }
};

class Findings {
 public:
  enum Progress : uint32_t { kBegun, kReadSharedMemory, kFinished };
  struct Header {
    FutexWord progress{kBegun};
    bool has_shared_memory = false;
    Text<200> obstacle;
    uint64_t read_bytes = 0;  ///< Of spilled pages.
    size_t outlines = 0;
    size_t findings = 0;

    void announce(Progress reached) {
      progress = reached;
      sys::raw(SYS_futex, sys::word(&progress), FUTEX_WAKE, 1);
    }
    /// False if `deadline` comes first.
    bool await(Progress wanted, Time deadline) {
      for (uint32_t seen = progress; seen < wanted && now() < deadline; seen = progress) {
        const timespec timeout = to_timespec(deadline - now());
        sys::raw(SYS_futex, sys::word(&progress), FUTEX_WAIT, seen, sys::word(&timeout));
      }
      return progress >= wanted;
    }
  };

  Findings() = default;
  /// With room for a heap of `heap_bytes`. It lies among our records, which no scan takes for roots.
  explicit Findings(size_t heap_bytes) {
    const size_t size = round_up(heap_bytes / 32 + kMiB, kPageSize);
    Mapping place(arena::map(size), size);
    if (!place || !sys::call(SYS_mmap, place.page(0), size, PROT_READ | PROT_WRITE,
                             MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0))
      return;
    memory_ = std::move(place);
    new (memory_.page(0)) Header;
  }

  explicit operator bool() const { return static_cast<bool>(memory_); }
  [[nodiscard]] Header& header() const { return *reinterpret_cast<Header*>(memory_.page(0)); }
  void keep_from_forks() const { sys::advise(memory_.range(), MADV_DONTFORK); }

  /// Outlines come first. Whatever finds no room is left out, which only leaves its span alone.
  void add(const Outline& outline) { header().outlines += append(&outline, sizeof outline, {}) ? 1 : 0; }
  void add(const Finding& finding, std::span<const uint64_t> slots) {
    header().findings += append(&finding, sizeof finding, slots) ? 1 : 0;
  }

  [[nodiscard]] std::span<const Outline> outlines() const {
    return {reinterpret_cast<const Outline*>(&header() + 1), header().outlines};
  }
  /// Calls `visit(finding)` in address order.
  template <class Visit>
  void for_each(Visit visit) const {
    const auto* next = reinterpret_cast<const Finding*>(outlines().data() + outlines().size());
    for (size_t index = 0; index < header().findings; ++index) {
      visit(*next);
      next = reinterpret_cast<const Finding*>(next->lost_slots().data() + next->words);
    }
  }

 private:
  bool append(const void* record, size_t size, std::span<const uint64_t> words) {
    if (used_ + size + words.size_bytes() > memory_.range().size) return false;
    std::memcpy(memory_.page(0) + used_, record, size);
    std::ranges::copy(words, reinterpret_cast<uint64_t*>(memory_.page(0) + used_ + size));
    used_ += size + words.size_bytes();
    return true;
  }

  Mapping memory_;
  size_t used_ = sizeof(Header);
};

}  // namespace stanch::proof
