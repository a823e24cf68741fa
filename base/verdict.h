// Whether Stanch can keep a process alive, in the words that the log and every tool use.
#pragma once

#include <array>
#include <optional>

#include "base/text.h"

namespace stanch {

struct Verdict {
  /// From best to worst.
  enum class State : uint8_t { kFine, kHolding, kNotHolding, kThrashing };
  static constexpr std::array<std::string_view, 4> kStateNames{"fine", "holding", "not-holding", "thrashing"};

  /// Why growth stays in RAM.
  enum class Cause : uint8_t {
    kNone,
    kObserving,
    kDiskLimit,
    kNoDisk,
    kNoPause,
    kInUse,
    kScattered,
    kV8,
    kGo,
    kJava,
    kOwnMappings,
    kThreads,
    kUnjoinedThreads,
  };
  static constexpr std::array<std::string_view, 13> kCauseNames{
      "none", "observing", "disk-limit", "no-disk",      "no-pause", "in-use",          "scattered",
      "v8",   "go",        "java",       "own-mappings", "threads",  "unjoined-threads"};

  State state = State::kFine;
  Cause cause = Cause::kNone;
  bool needs_restart = false;
  uint64_t growth_per_hour = 0;  ///< With what leaves RAM.
  uint64_t held_bytes = 0;       ///< Out of RAM. While observing, what could be.
  uint64_t disk_room = 0;
  std::optional<uint64_t> seconds_of_disk;  ///< Until that is used up, by all who share it.
  std::optional<uint64_t> seconds_to_limit;

  [[nodiscard]] std::string_view state_name() const { return kStateNames[static_cast<size_t>(state)]; }
  [[nodiscard]] std::string_view cause_name() const { return kCauseNames[static_cast<size_t>(cause)]; }
  /// Whole sentences, the first of which begins with the state.
  [[nodiscard]] Line text() const;
};

}  // namespace stanch
