// The stacks of a profile's sites, as a tree that is matched against the caller's stack. A site is matched on every
// frame that the profile gives, so a caller that training never saw is never taken for it.
//
// Nodes are in depth-first order, so a frame's first child is the next node. A frame in a module that has not been
// loaded holds only the low bits of its address, which no load changes, and is bound when a stack first shows them.
// Any thread may match, with no lock. Binding needs the sites' lock.
#pragma once

#include "base/profile/profile.h"
#include "runtime/stacks/modules.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch {

class StackTree {
 public:
  struct alignas(32) Node {
    std::atomic<uintptr_t> address{0};
    /// The distance on the stack to the next return address. It is 0 unless matching can go straight there.
    std::atomic<uint32_t> stride{0};
    uint32_t to_sibling = 0;
    FrameRule rule;
    uint16_t site = 0;              ///< Its number among the tree's sites, if one ends here.
    std::atomic<uint16_t> ring{0};  ///< The same while that site has rings.
    bool has_children = false;
  };

  struct Entry {
    std::span<const profile::ReturnAddress> stack;
    uint16_t site = 0;  ///< From 1 up.
  };

  /// False if there is no memory.
  bool build(std::span<Entry> entries);

  /// The node of the longest site that `frame` belongs to; null; or, if binding may help, the stand-in unbound().
  [[nodiscard, gnu::always_inline]] const Node* match(StackFrame frame) const {
    const Node* node = roots_[frame.return_address() % kPageSize];
    if (node == nullptr) return nullptr;
    for (const Node* best = nullptr;;) {
      const uintptr_t wanted = frame.return_address();
      const uintptr_t address = node->address.load(std::memory_order_acquire);
      if (address != wanted) [[unlikely]] {
        if (address == wanted % kPageSize && !is_ruled_out(wanted)) return unbound();
        if (node->to_sibling == 0) return best;
        node += node->to_sibling;
      } else if (const uint32_t stride = node->stride.load(std::memory_order_relaxed)) [[likely]] {
        frame = node->rule.stride_from(frame, stride);
        ++node;
      } else {
        if (!node->has_children) return node;
        if (node->site != 0) best = node;
        const uintptr_t sp = node->rule.has_caller() ? node->rule.next_sp(frame) : 0;
        if (sp == 0) return best;
        frame = node->rule.step(frame, sp);
        ++node;
      }
    }
  }

  static const Node* unbound() { return &kUnbound; }

  /// Binds the frames of the profile's module `index`.
  void bind(uint16_t index, const Module& module);
  /// Undoes that for every module that `is_loaded(index)` denies.
  void unbind(bool (*is_loaded)(uint16_t));
  /// Notes the addresses of `frame`'s stack that resemble unbound frames and are not, so that they are not tried again.
  void rule_out(StackFrame frame);

  /// Calls `visit(address)` for the innermost frames. An unbound one gives only its low bits.
  template <class Visit>
  void for_each_root(Visit visit) const {
    for (const Node* node : roots_) {
      for (; node != nullptr; node = node->to_sibling != 0 ? node + node->to_sibling : nullptr)
        visit(node->address.load());
    }
  }

  std::span<Node> nodes() { return {nodes_, size_}; }

 private:
  struct Detail {
    profile::ReturnAddress frame;
    uint32_t parent = 0;  ///< Its index plus one.
  };
  static const Node kUnbound;

  [[nodiscard]] bool is_ruled_out(uintptr_t address) const {
    return ruled_out_[address / kPageSize % ruled_out_.size()].load(std::memory_order_relaxed) == address / kPageSize;
  }
  void set_strides();

  std::array<const Node*, kPageSize> roots_{};
  std::array<std::atomic<uintptr_t>, 1024> ruled_out_{};  ///< Pages of code whose module has been looked at.
  Node* nodes_ = nullptr;
  Detail* details_ = nullptr;
  size_t size_ = 0;
};

}  // namespace stanch
