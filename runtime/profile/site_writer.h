// Adding this process's sites to a profile. For a process apart from the host.
#pragma once

#include "base/profile/file.h"
#include "policies/tracked/slab.h"
#include "runtime/stacks/modules.h"

namespace stanch::profile {

class SiteWriter {
 public:
  /// Opens the profile of the options, unless it is damaged or another build's.
  Problem begin();

  /// The site of `stack`, which is added if `may_add`. Null if there is none.
  Site* site_of(StackId stack, bool may_add = true);
  [[nodiscard]] size_t sites_added() const { return sites_added_; }

  Problem commit() { return update_.commit(profile_); }

 private:
  std::optional<uint16_t> index_of(const stanch::Module& module);

  Profile profile_;
  Update update_;
  std::array<std::optional<uint16_t>, Modules::kMost + 1> indexes_{};
  size_t sites_added_ = 0;
};

/// Marks the site as one to guard, or says once why that cannot be done.
void record_guard(StackId stack);

}  // namespace stanch::profile
