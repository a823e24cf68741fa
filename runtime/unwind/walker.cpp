#include "runtime/unwind/walker.h"

#include <utility>

#include "base/sys.h"

namespace stanch {
namespace {

/// The known pages stay one stretch, so gaps up to this size are probed and taken in.
constexpr size_t kLargestGap = 256 * kKiB;

bool is_all_readable(uintptr_t begin, uintptr_t end) {
  while (begin < end && sys::is_readable(begin)) begin += kPageSize;
  return begin >= end;
}

}  // namespace

FrameRule RuleCache::learn(uintptr_t return_address, FrameRule rule) {
  const uintptr_t key = FrameRule::key_of(return_address);
  const uint64_t word = key / kSets << kRuleBits | rule.packed();
  if (FrameRule::unpacked(word) != rule || key >> 47 != 0) return rule;
  uint64_t carried = word;
  for (std::atomic<uint64_t>& entry : sets_[key % kSets]) {
    const uint64_t displaced = entry.load(std::memory_order_relaxed);
    entry.store(std::exchange(carried, displaced), std::memory_order_relaxed);
    if (displaced >> kRuleBits == word >> kRuleBits) break;
  }
  return rule;
}

void RuleCache::forget() {
  for (auto& set : sets_) {
    for (std::atomic<uint64_t>& entry : set) {
      if (entry.load(std::memory_order_relaxed) != 0) entry.store(0, std::memory_order_relaxed);
    }
  }
}

void Walker::start_at(uintptr_t sp) {
  const uintptr_t page = round_down(sp, kPageSize);
  const bool joins = known_start_ - page <= kLargestGap && is_all_readable(page + kPageSize, known_start_);
  known_size_ = joins ? known_size_ + (known_start_ - page) : kPageSize;
  known_start_ = page;
}

bool Walker::probe(uintptr_t address) {
  if (!sys::is_readable(address)) return false;
  const uintptr_t page = round_down(address, kPageSize);
  const uintptr_t end = known_start_ + known_size_;
  if (page - end <= kLargestGap && is_all_readable(end, page)) known_size_ = page + kPageSize - known_start_;
  return true;
}

std::span<Step> Walker::walk(StackFrame frame, std::span<Step> steps) {
  size_t depth = 0;
  const bool ended_well = visit_frames(frame, [&](const Step& step, StackFrame) {
    steps[depth++] = step;
    return depth < steps.size();
  });
  // Routes follow rules without checking what they read, so a rule that has once led astray is not used again.
  Step& last = steps[depth - 1];
  if (!ended_well) last.rule = rule_cache.learn(last.return_address, {.base = FrameRule::Base::kOutermost});
  return steps.first(depth);
}

}  // namespace stanch
