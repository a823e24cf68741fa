// Staying clear of seccomp filters that kill. A filter that merely refuses a call needs no care: the call fails, and
// the runtime does without it.
#pragma once

#include <linux/filter.h>

#include <optional>
#include <span>
#include <string_view>

namespace stanch::seccomp {

/// A system call that the runtime makes.
struct UsedCall {
  long number;
  std::string_view name;
  bool essential;  ///< The runtime's threads cannot run without it.
};

std::span<const UsedCall> used_calls();

/// Whether any arguments could make `filter` kill or signal a thread that calls `number`.
bool may_punish(std::span<const sock_filter> filter, long number);

/// Forbids each call that `filter`, which the host has just installed, may punish.
void respect(std::span<const sock_filter> filter);

/// Finds out what the filters on this thread punish, by trying each call in a disposable process, and forbids those
/// calls. It costs nothing without a filter. For filters that we inherited or did not see installed.
void probe();

/// An essential call that is forbidden, if there is one.
std::optional<std::string_view> missing_essential();

}  // namespace stanch::seccomp
