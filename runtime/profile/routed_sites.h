// A profile as it is applied: the sites that it sends to a cyclic buffer, another policy or guard pages.
#pragma once

#include "policies/cyclic/proven_site.h"
#include "policies/cyclic/ring.h"
#include "policies/tracked/slab.h"
#include "runtime/profile/stack_tree.h"

namespace stanch::profile {

struct RoutedSite {
  uint64_t number = 0;  ///< As in the profile.
  std::atomic<Policy> policy{};
  std::atomic<bool> is_guarded{false};
  CyclicSite cyclic;
  ProvenSite* proven = nullptr;  ///< Null for a site that has rings.
  std::atomic<StackId> stack{};  ///< Once it has a buffer.

  /// Apart from the ids of sampled sites, and showing the profile's number.
  [[nodiscard]] uint32_t id_in_reports() const { return static_cast<uint32_t>(1'000'000 + number % 1'000'000'000); }
};

inline constinit StackTree tree;

/// Indexed by a node's site.
inline constinit std::span<RoutedSite> routed_sites;

inline constinit bool has_guarded_sites = false;

/// Loads the profile, at start-up. One that cannot be used is named once.
void apply();

/// The site of an allocation, or null. For a thread that is inside the runtime.
RoutedSite* find_routed_site(StackFrame caller);

void forget_unloaded_code();

/// Says so if the profile turns out not to be this program's, and then stops using it. Not for use inside malloc.
void check_ownership();
}  // namespace stanch::profile
