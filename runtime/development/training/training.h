// A training run's life: its start, and the saving of its evidence.
#pragma once

#include "base/profile/profile.h"
#include "policies/leaks/objects.h"

namespace stanch::training {

/// False, having said why, if this process cannot be trained.
bool start();
bool is_on();

/// Adds the evidence so far to the profile. For a snapshot whose objects have been marked.
profile::Problem save(const leaks::Objects& objects);

/// Says once why the evidence was not saved.
void complain(const profile::Problem& problem);

}  // namespace stanch::training
