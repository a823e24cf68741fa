// The leak scans that stanch-inspect asks for. The keeper goes on with its work while the snapshot runs.
#pragma once

#include "policies/keeper/keeper_thread.h"

namespace stanch::leaks {

/// For the keeper's thread.
void accompany(keeper_thread::Moment moment);

}  // namespace stanch::leaks
