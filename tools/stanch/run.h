#pragma once

#include <filesystem>
#include <span>

namespace stanch::tools {

// Exit statuses, as env and timeout use them.
inline constexpr int kCannotStart = 125;
inline constexpr int kCannotExecute = 126;
inline constexpr int kNotFound = 127;

/// The runtime library that belongs with this executable. Throws if there is none.
std::filesystem::path find_library();

/// Throws if a training run could save nothing, so that it does not go on for hours in vain.
void require_trainable();

/// Becomes `command`, which is followed by a null, with the library preloaded. Returns a status only if that fails.
int run(std::span<char*> command);

}  // namespace stanch::tools
