// What the runtime and stanch-inspect agree on about a trace. docs/tracing.md describes the records.
#pragma once

#include <cstdint>
#include <string_view>

namespace stanch::trace {

inline constexpr std::string_view kMagic = "stanch-trace\n";
inline constexpr uint64_t kVersion = 1;
/// The findings of stanch why have records that the first version lacks.
inline constexpr uint64_t kFindingsVersion = 2;

enum class Tag : uint8_t {
  kProcess = 1,
  kModule,
  kStack,
  kThread,
  kEnd,
  // Each of these is one tick of the trace's clock.
  kAllocate,
  kDeclare,
  kFree,
  kUndeclare,
  kMove,
  kLoad,
  kStore,
  kStoreNear,  ///< Eight bytes that hold an address near their own.
  kMark,
  // The findings of stanch why.
  kSite,
  kSample,
  kLink,
  kExit,
  kCycleLink,
  kGrowth,
};

enum class Ending : uint8_t { kExited, kAtLimit };

/// How a sample's last pointer went.
enum class Loss : uint8_t {
  kUnknown,
  kOverwritten,
  kOutOfScope,
  kDropped,
  kContainerFreed,
  kContainerLost,
  kInCycle,
  kRemoved
};

enum class Root : uint8_t { kObject, kGlobal, kOther, kLocal };

/// Whether a function had the pointer where a result would be, as it returned.
enum class Result : uint8_t { kNo, kUnlikely, kLikely };

constexpr uint64_t zigzag(int64_t value) {
  return static_cast<uint64_t>(value) << 1 ^ static_cast<uint64_t>(value >> 63);
}
constexpr uint64_t unzigzag(uint64_t value) { return value >> 1 ^ -(value & 1); }

}  // namespace stanch::trace
