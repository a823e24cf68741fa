#include "runtime/sites/routes.h"

constinit std::array<std::atomic<uint8_t>, 1 << 16> stanch_route_filter{};

namespace stanch {
namespace {

/// A count that has reached its ceiling stays there.
void adjust_filter(const Site& site, int change) {
  std::atomic<uint8_t>& count = stanch_route_filter[site.key.return_addresses[0] & 0xffff];
  if ((count | Routes::kSpecial) != UINT8_MAX) count = static_cast<uint8_t>(count + change);
}

}  // namespace

Routes::Node* Routes::vacancy_for(uint64_t key) {
  for (Node* node = &nodes_[home_of(key)]; node != &nodes_.back(); ++node) {
    if (node->key == kErased) return node;
    if (node->key == 0) return used_ < kCapacity / 4 * 3 ? (++used_, node) : nullptr;
  }
  return nullptr;
}

bool Routes::add(Site& site, std::span<const Step> steps) {
  uint64_t salt = salt_of(site.key.size_class);
  for (const Step& step : steps) {
    const bool is_leaf = &step == &steps.back();
    const uint64_t key = salt + step.return_address;
    auto* node = const_cast<Node*>(find(key));
    if (node == nullptr) {
      node = vacancy_for(key);
      if (node == nullptr) return false;
      node->rule = is_leaf ? FrameRule{} : step.rule;
      node->stride = node->rule.base == FrameRule::Base::kStackPointer ? static_cast<uint32_t>(node->rule.offset) : 0;
      if (is_leaf) {
        node->site = &site;
      } else {
        node->salt = salt_of(kLargeClass + 1 + static_cast<size_t>(node - nodes_.data()));
      }
      node->key.store(key, std::memory_order_release);
    }
    if (node->rule.has_caller() == is_leaf) return false;
    if (is_leaf) {
      node->cursor_index.store(site.route.load()->cursor_index, std::memory_order_release);
    } else {
      salt = node->salt;
    }
  }
  adjust_filter(site, 1);
  return true;
}

template <class Visit>
void Routes::trace(const Site& site, Visit visit) {
  uint64_t salt = salt_of(site.key.size_class);
  for (size_t depth = 0; depth < kSiteDepth; ++depth) {
    auto* node = const_cast<Node*>(find(salt + site.key.return_addresses[depth]));
    if (node == nullptr) return;
    visit(*node, depth);
    if (!node->rule.has_caller()) return;
    salt = node->salt;
  }
}

void Routes::remove(const Site& site) {
  trace(site, [](Node& node, size_t) { node.cursor_index.store(0, std::memory_order_relaxed); });
  adjust_filter(site, -1);
}

void Routes::mark_for_erasure(const Site& site, size_t depth) {
  trace(site, [&](const Node& node, size_t at) {
    if (at >= depth) marked_[static_cast<size_t>(&node - nodes_.data())] = true;
  });
}

void Routes::sweep_erased() {
  if (marked_.none()) return;
  // No thread is running the unloaded code, so none has matched these nodes, and they can be used again at once.
  for (size_t index = 0; index < nodes_.size(); ++index) {
    if (marked_[index]) nodes_[index].key = kErased;
  }
  marked_.reset();
}

}  // namespace stanch
