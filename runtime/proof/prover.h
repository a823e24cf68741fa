// The scans behind cyclic buffers and RUNTIME_RECLAIM. The keeper goes on with its work while one runs.
#pragma once

#include "policies/keeper/keeper_thread.h"

namespace stanch::proof {

/// For the keeper's thread.
void accompany(const Keeper& keeper, keeper_thread::Moment moment);

}  // namespace stanch::proof
