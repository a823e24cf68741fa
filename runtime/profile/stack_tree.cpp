#include "runtime/profile/stack_tree.h"

#include "runtime/unwind/walker.h"

namespace stanch {

constinit const StackTree::Node StackTree::kUnbound{};

bool StackTree::build(std::span<Entry> entries) {
  // Innermost frames that share their low bits become siblings.
  std::ranges::sort(entries, [](const Entry& a, const Entry& b) {
    const auto low_bits = [](const Entry& entry) { return entry.stack[0].offset % kPageSize; };
    return low_bits(a) != low_bits(b)
               ? low_bits(a) < low_bits(b)
               : std::ranges::lexicographical_compare(a.stack, b.stack, {}, &profile::ReturnAddress::key,
                                                      &profile::ReturnAddress::key);
  });
  size_t most = 1;
  for (const Entry& entry : entries) most += entry.stack.size();
  nodes_ = reinterpret_cast<Node*>(arena::map(round_up(most * sizeof(Node), kPageSize)));
  details_ = reinterpret_cast<Detail*>(arena::map(round_up(most * sizeof(Detail), kPageSize)));
  if (nodes_ == nullptr || details_ == nullptr) return false;

  std::array<uint32_t, profile::kMostFrames> path{};
  std::span<const profile::ReturnAddress> previous;
  for (const Entry& entry : entries) {
    const auto shared = static_cast<size_t>(std::ranges::mismatch(entry.stack, previous).in1 - entry.stack.begin());
    for (size_t depth = shared; depth < entry.stack.size(); ++depth) {
      const auto index = static_cast<uint32_t>(size_++);
      const uintptr_t low_bits = entry.stack[depth].offset % kPageSize;
      nodes_[index].address = low_bits;
      details_[index] = {entry.stack[depth], depth != 0 ? path[depth - 1] + 1 : 0};
      if (depth == 0 && roots_[low_bits] == nullptr) {
        roots_[low_bits] = &nodes_[index];
      } else if (depth == shared && depth < previous.size()) {
        nodes_[path[depth]].to_sibling = index - path[depth];
      }
      if (depth != 0) nodes_[path[depth - 1]].has_children = true;
      path[depth] = index;
    }
    nodes_[path[entry.stack.size() - 1]].site = entry.site;
    previous = entry.stack;
  }
  return true;
}

void StackTree::bind(uint16_t index, const Module& module) {
  for (size_t at = 0; at < size_; ++at) {
    const uintptr_t address = module.bias + details_[at].frame.offset;
    if (details_[at].frame.module != index || nodes_[at].address >= kPageSize || address < kPageSize) continue;
    if (module.range.contains(pointer_at(address - 1))) nodes_[at].rule = rule_cache.find(address);
    nodes_[at].address.store(address, std::memory_order_release);
  }
  set_strides();
}

/// A stride loses track of the frame pointer, so it is for nodes under which no frame can need it.
void StackTree::set_strides() {
  Vector<bool> needs_bp;
  if (!needs_bp.resize(size_)) return;
  for (size_t at = size_; at-- > 0;) {
    Node& node = nodes_[at];
    const bool is_plain = node.address >= kPageSize && node.rule.base == FrameRule::Base::kStackPointer;
    const bool keeps_bp = is_plain && (!node.rule.saves_bp() || !needs_bp[at]);
    if (node.has_children && node.site == 0 && keeps_bp && node.rule.offset > 0)
      node.stride = static_cast<uint32_t>(node.rule.offset);
    if (details_[at].parent != 0 && node.has_children && (!is_plain || needs_bp[at]))
      needs_bp[details_[at].parent - 1] = true;
  }
}

void StackTree::unbind(bool (*is_loaded)(uint16_t)) {
  for (size_t at = 0; at < size_; ++at) {
    if (!is_loaded(details_[at].frame.module)) nodes_[at].address = details_[at].frame.offset % kPageSize;
  }
  for (std::atomic<uintptr_t>& page : ruled_out_) page = 0;
}

void StackTree::rule_out(StackFrame frame) {
  size_t depth = 0;
  Walker().visit_frames(frame, [&](const Step& step, StackFrame) {
    ruled_out_[step.return_address / kPageSize % ruled_out_.size()] = step.return_address / kPageSize;
    return ++depth < profile::kMostFrames;
  });
}

}  // namespace stanch
