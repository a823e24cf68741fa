// Which sites are traced: those that RUNTIME_SITES names, or else the leaking ones of the profile, or else all that are
// not libc's or the loader's own. tracked_mutex guards it.
#pragma once

#include "base/immortal.h"
#include "base/options.h"
#include "base/profile/profile.h"
#include "policies/tracked/slab.h"
#include "runtime/stacks/modules.h"

namespace stanch {

class Selection {
 public:
  Selection();

  /// Whether the user has chosen.
  [[nodiscard]] bool is_explicit() const { return !options.sites.empty() || has_profile_; }
  bool includes(StackId stack);

  /// Names the entries of RUNTIME_SITES that have matched no allocation.
  void complain_of_unused() const;

 private:
  struct Function {
    uint64_t module_number;
    uint64_t begin;
    uint64_t end;
    size_t entry;
  };

  bool decide(std::span<const CodeAddress> stack);
  bool matches(std::string_view entry, size_t index, std::span<const CodeAddress> stack);
  [[nodiscard]] bool begins_with(std::span<const CodeAddress> stack, const profile::Site& site) const;
  void read_functions(size_t module_index);

  profile::Profile profile_;
  bool has_profile_ = false;
  Vector<std::string_view> entries_;
  Vector<bool> is_used_;
  Vector<Function> functions_;
  size_t modules_read_ = 0;
  Vector<uint8_t> answers_;  ///< By stack: 0 for not asked, 1 for no and 2 for yes.
};

inline constinit Immortal<Selection> selection;

}  // namespace stanch
