#pragma once

namespace stanch {

/// Lets operator new and delete take their fast paths, unless the host has replaced one of them or malloc.
void adopt_operators();

}  // namespace stanch
