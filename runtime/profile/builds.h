// Whether a profile belongs to the code that is running.
#pragma once

#include "base/profile/profile.h"
#include "runtime/stacks/modules.h"

namespace stanch::profile {

/// Notes whether the program was started by another that is under the runtime. Such a helper shares the profile.
void note_parent();
bool is_helper();
Role role_of(const stanch::Module& module);

/// A module that the profile lists, of which this process has another build.
Problem find_other_build(const Profile& profile);

/// That, or a profile that was trained on other programs alone. A wrapper that goes on to exec the service looks the
/// same at first, so this is not for start-up.
Problem find_other_owner(const Profile& profile);

}  // namespace stanch::profile
