// Call stacks, each kept once and for good. Any thread may call, inside the runtime.
#pragma once

#include <ucontext.h>

#include "base/profile/profile.h"
#include "policies/thread_slots.h"
#include "policies/tracked/slab.h"
#include "runtime/stacks/modules.h"
#include "runtime/unwind/last_stack.h"

namespace stanch {

class Stacks {
 public:
  static constexpr size_t kDeepest = profile::kMostFrames;
  /// What a report shows.
  static constexpr size_t kUsualDepth = 16;
  /// Enough to get out of the C++ library where nothing is inlined.
  static constexpr size_t kTemplateDepth = 32;

  /// The stack from `frame` outwards, less any frames of ours that it begins with, to `depth` at most. None if there is
  /// no memory.
  StackId capture(Walker& walker, StackFrame frame, size_t depth);
  /// The same to the greatest depth, for a thread that asks at every allocation.
  StackId capture_whole(Walker& walker, StackFrame frame, ThreadSlot thread_slot);
  /// The same from an instruction that a signal has interrupted.
  StackId capture_interrupted(Walker& walker, const mcontext_t& context, size_t depth);

  /// If it `is_exact`, the first address is one past the start of an instruction.
  StackId keep(std::span<const uintptr_t> return_addresses, bool is_exact);

  /// Empty for none.
  [[nodiscard]] std::span<const CodeAddress> frames(StackId id) const;
  /// Whether it was cut short because there are too many, and so may stand for several.
  [[nodiscard]] bool is_cut(StackId id) const { return id != StackId::kNone && entry(id)->is_cut; }

 private:
  struct Entry {
    uint64_t hash;
    Entry* next;
    StackId id;
    uint16_t depth;
    bool is_cut;

    CodeAddress* frames() { return reinterpret_cast<CodeAddress*>(this + 1); }
  };
  static constexpr size_t kBatch = 1024;
  static constexpr size_t kMostWhole = 256 * kBatch;

  [[nodiscard]] Entry* entry(StackId id) const {
    return batches_[static_cast<size_t>(id) / kBatch][static_cast<size_t>(id) % kBatch];
  }
  StackId capture_from(Walker& walker, uintptr_t first, StackFrame frame, size_t depth, bool is_exact);
  [[nodiscard]] StackId find(uint64_t hash) const;
  StackId find_or_add(uint64_t hash, std::span<const uintptr_t> return_addresses, bool is_cut);

  std::array<std::atomic<Entry*>, 1 << 15> buckets_{};
  std::array<Entry**, 2 * kMostWhole / kBatch> batches_{};
  std::atomic<size_t> last_id_{0};
  std::array<LastStack<kDeepest>*, 256> last_stacks_{};  ///< By thread slot.
};

inline constinit Stacks stacks;

}  // namespace stanch
