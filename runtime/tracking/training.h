// A training run's life: its start, and the saving of its evidence.
#pragma once

#include "base/profile/profile.h"
#include "policies/scan/objects.h"

namespace stanch::training {

/// False, having said why, if this process cannot be trained.
bool start();
void reset_in_child();

/// Adds the evidence so far to the profile. For a snapshot whose objects have been marked.
profile::Problem save(const scan::Objects& objects);

/// Says once why the evidence was not saved.
void complain(const profile::Problem& problem);

}  // namespace stanch::training
