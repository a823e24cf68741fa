#pragma once

namespace stanch {

/// Registers our fork handlers, once.
void register_fork_handlers();

}  // namespace stanch
