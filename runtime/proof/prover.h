// The scans behind cyclic buffers and RUNTIME_RECLAIM. The keeper goes on with its work while one runs.
#pragma once

#include "policies/aging/aging.h"

namespace stanch::proof {

/// For the keeper's thread.
void accompany(const Keeper& keeper, aging::Moment moment);

}  // namespace stanch::proof
