// What the runtime and stanch-inspect agree on. docs/inspect.md describes the report's fields.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace stanch::report {

inline constexpr std::string_view kFormatName = "stanch-report";
inline constexpr int kVersion = 1;

enum class SpanState : uint8_t { kActive, kRetired, kParked, kWatched, kMerged, kSpilled, kExempt, kSamples };
inline constexpr std::array<std::string_view, 8> kSpanStateNames{"active", "retired", "parked", "watched",
                                                                 "merged", "spilled", "exempt", "samples"};

/// Why a span was last left where it is.
enum class Stay : uint8_t {
  kYoung,
  kNotGrowing,
  kInUse,
  kCostly,
  kUntouched,
  kForked,
  kSuspected,
  kExempt,
  kNoDisk,
  kNoPause,
  kNoMappings,
  kInterrupted,
  kObserved,

};
inline constexpr std::array<std::string_view, 13> kStayNames{
    "young",  "not-growing", "in-use",   "costly",      "untouched",   "forked",  "suspected",
    "exempt", "no-disk",     "no-pause", "no-mappings", "interrupted", "observed"};

enum class ErrorKind : uint8_t {
  kInvalidWrite,
  kInvalidRead,
  kDamage,
  kDoubleFree,
  kInvalidFree,
  kMismatchedFree,
  kEndlessLoop,
  kUninitialisedRead,
  kOverlap
};
inline constexpr std::array<std::string_view, 9> kErrorKindNames{
    "invalid-write", "invalid-read",       "damage", "double-free", "invalid-free", "mismatched-free",
    "endless-loop",  "uninitialised-read", "overlap"};

/// The control socket is abstract, and named this, the process's own idea of its id, a dot and a random number.
inline constexpr std::string_view kSocketPrefix = "stanch.";

/// So is the socket that answers with the verdict alone, which costs the process next to nothing.
inline constexpr std::string_view kHealthSocketPrefix = "stanch-health.";

/// The socket that answers with a leak scan is named likewise.
inline constexpr std::string_view kLeaksSocketPrefix = "stanch-leaks.";
inline constexpr std::string_view kLeaksFormatName = "stanch-leaks";
inline constexpr int kLeaksVersion = 1;
inline constexpr std::array<std::string_view, 4> kReachNames{"lost", "indirectly_lost", "possibly_lost", "reachable"};

/// A client connects and sends nothing. It gets one of these bytes, and with kHere a descriptor for the report.
enum class Answer : char { kHere = 'R', kDenied = 'D', kFailed = 'F' };

}  // namespace stanch::report
