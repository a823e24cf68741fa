// The promoted sites, arranged for the allocation path: a filter on the first return address, and a trie of the stacks,
// flattened into one hash table. Each node carries the rule for the next frame, so finding the site is the stack walk,
// and it ends at the first frame that no promoted site shares.
//
// Any thread may look up, with no lock. Changes need the sites' lock.
#pragma once

#include <bitset>

#include "runtime/sites/site.h"
#include "runtime/unwind/walker.h"

/// Indexed by the low 16 bits of a return address: how many promoted sites start there, and in the top bit, whether
/// it is special. entry.S reads it too.
extern "C" std::array<std::atomic<uint8_t>, 1 << 16> stanch_route_filter;

namespace stanch {

class Routes {
 public:
  struct alignas(32) Node {
    std::atomic<uint64_t> key{0};  ///< Written last. Its parent's salt plus its return address.
    union {
      uint64_t salt = 0;
      Site* site;  ///< In a leaf.
    };
    uint32_t stride = 0;  ///< From this return address to the next, if the stack pointer alone decides it; otherwise 0.
    std::atomic<uint32_t> cursor_index{0};  ///< In a leaf, while its site is promoted.
    FrameRule rule;                         ///< In a leaf, the rule has no caller.
  };

  /// An allocation is special if a profile's site may start there, or if every object is tracked.
  static constexpr uint8_t kSpecial = 0x80;
  static void mark_special(uintptr_t return_address) { stanch_route_filter[return_address & 0xffff] |= kSpecial; }
  static uint8_t filter(StackFrame caller) {
    return stanch_route_filter[caller.return_address() & 0xffff].load(std::memory_order_relaxed);
  }
  static bool is_special(StackFrame caller) { return (filter(caller) & kSpecial) != 0; }
  static bool may_match(StackFrame caller) { return (filter(caller) & ~kSpecial) != 0; }

  /// Follows the stack while the stack pointer alone says where the next frame is. Null if no promoted site matches;
  /// otherwise a leaf, or a node that needs the frame pointer, for which the answer is match()'s.
  [[nodiscard]] const Node* follow(SizeClass size_class, StackFrame frame) const {
    uint64_t salt = salt_of(size_class);
#pragma GCC unroll 3
    for (size_t depth = 1; depth < kSiteDepth; ++depth) {
      const Node* node = find(salt + frame.return_address());
      if (node == nullptr || node->stride == 0) return node;
      frame = node->rule.stride_from(frame, node->stride);
      salt = node->salt;
    }
    return find(salt + frame.return_address());
  }

  /// The leaf of the promoted site that `frame` belongs to, or null.
  [[nodiscard, gnu::always_inline]] const Node* match(SizeClass size_class, StackFrame frame) const {
    const Node* node = find(salt_of(size_class) + frame.return_address());
#pragma GCC unroll 3
    for (size_t depth = 1; depth < kSiteDepth; ++depth) {
      if (node == nullptr || !node->rule.has_caller()) break;
      if (node->rule.is_classic()) {
        const std::optional<StackFrame> next = FrameRule::classic_step(frame);
        if (!next) return nullptr;
        frame = *next;
      } else {
        const uintptr_t sp = node->stride != 0 ? frame.sp + node->stride : node->rule.next_sp(frame);
        if (sp == 0) return nullptr;
        frame = node->rule.step(frame, sp);
      }
      node = find(node->salt + frame.return_address());
    }
    return node != nullptr && node->cursor_index.load(std::memory_order_acquire) != 0 ? node : nullptr;
  }

  /// Routes `site`, whose stack is `steps`, to the cursor index of its route. False if the table is full or has another
  /// way there.
  bool add(Site& site, std::span<const Step> steps);
  void remove(const Site& site);

  /// Erases the nodes of `site` from the frame at `depth` outwards, whose code has been unloaded. Call it for every
  /// site that shares the frame, then sweep_erased().
  void mark_for_erasure(const Site& site, size_t depth);
  void sweep_erased();

  static constexpr size_t kCapacity = 1 << 15;

 private:
  static constexpr uint64_t kErased = 1;
  static constexpr size_t kOverrun = 64;  ///< Probes never wrap; the last node stays empty and ends them.

  /// Return addresses have at most 48 bits, so a key names its parent and address exactly. The low part spreads the
  /// children.
  static constexpr uint64_t salt_of(size_t id) { return id * ((uint64_t{1} << 48) + 0x9e5 * sizeof(Node)); }

  /// These bits of a key are already an offset in bytes, which saves the allocation path a shift at each frame.
  static constexpr size_t home_of(uint64_t key) { return key / sizeof(Node) % kCapacity; }

  [[nodiscard]] const Node* find(uint64_t key) const {
    for (const Node* node = &nodes_[home_of(key)];; ++node) {
      const uint64_t found = node->key.load(std::memory_order_acquire);
      if (found == key) [[likely]] {
        return node;
      }
      if (found == 0) return nullptr;
    }
  }

  Node* vacancy_for(uint64_t key);
  /// Calls `visit(node, depth)` for each node that exists along the site's stack.
  template <class Visit>
  void trace(const Site& site, Visit visit);

  std::array<Node, kCapacity + kOverrun> nodes_{};
  std::bitset<kCapacity + kOverrun> marked_;
  size_t used_ = 0;
};

inline constinit Routes routes;

}  // namespace stanch
