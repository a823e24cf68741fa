// Whether a profile belongs to the code that is running.
#pragma once

#include "base/profile/profile.h"
#include "runtime/sites/modules.h"

namespace stanch::profiled {

/// Notes whether the program was started by another that is under the runtime. Such a helper shares the profile.
void note_parent();
bool is_helper();
profile::Role role_of(const Module& module);

/// A module that the profile lists, of which this process has another build.
profile::Problem find_other_build(const profile::Profile& profile);

/// That, or a profile that was trained on other programs alone. A wrapper that goes on to exec the service looks the
/// same at first, so this is not for start-up.
profile::Problem find_other_owner(const profile::Profile& profile);

}  // namespace stanch::profiled
