// When reports are made: on request and now and then on the keeper's thread, and once more at exit.
#pragma once

#include "policies/keeper/keeper_thread.h"

namespace stanch::report {

/// For the keeper's thread.
void accompany(const Keeper& keeper, keeper_thread::Moment moment);

void save_at_exit();

}  // namespace stanch::report
