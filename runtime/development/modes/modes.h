// The modes for development, in which every object has a record: train, check, why and trace. This folder joins their
// parts into the table of hooks (runtime/process/mode_hooks.h).
#pragma once

#include "policies/keeper/keeper_thread.h"

namespace stanch::modes {

/// Sets up the mode of the options, at start-up. If it cannot run, it says why and returns false.
bool start();

/// For the keeper's thread.
void accompany(keeper_thread::Moment moment);

}  // namespace stanch::modes
