// Saving training's evidence through a leak scan: at the end, and now and then, so that a killed service leaves some.
#pragma once

#include "policies/keeper/keeper_thread.h"
#include "runtime/leaks/scan.h"

namespace stanch::training {

/// For the keeper's thread.
void accompany(keeper_thread::Moment moment);

/// For a host thread, as for Scan::begin(). It says why if nothing was saved.
void save_now(const leaks::Scan::Caller& caller);

}  // namespace stanch::training
