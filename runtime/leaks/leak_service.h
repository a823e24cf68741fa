// The leak scans that stanch-inspect asks for. The keeper goes on with its work while the snapshot runs.
#pragma once

#include "policies/aging/aging.h"

namespace stanch::leaks {

/// For the keeper's thread.
void accompany(aging::Moment moment);

}  // namespace stanch::leaks
