// What a site's evidence amounts to. Plain logic, shared by the runtime and stanch-inspect.
#pragma once

#include "base/options.h"
#include "base/profile/profile.h"

namespace stanch::profile {

enum class Finding : uint8_t {
  kUntrained,  ///< No run has seen it.
  kOneSize,    ///< Its runs are too alike in size to show whether the bound holds.
  kFixed,      ///< It allocates no more in a run that has more work, as a table that is built at start-up does.
  kUnbounded,  ///< Its bound grows with the run.
  kTooShort,   ///< No run allocated enough to leave the bound well behind.
  kUnsampled,  ///< Too few samples confirm the bound.
  kBounded,    ///< It is bounded, and frees its objects.
  kReachable,  ///< It is bounded and leaks, but the program still points to its old objects.
  kLost,       ///< It is bounded and leaks, and its old objects are unreachable.
};

/// Runs count as clearly different in size from this ratio on.
inline constexpr double kSizeRatio = 1.5;

struct Verdict {
  Finding finding = Finding::kUntrained;
  bool leaks = false;
  uint64_t bound = 0;  ///< The greatest that any run saw.
  /// kAuto leaves the site to the runtime's sampling.
  Policy policy = Policy::kAuto;

  // For a cyclic site.
  uint64_t capacity = 0;
  /// A slot is reused only once it is freed, or a scan finds it lost. `capacity` newer objects must come first even so.
  bool needs_proof = false;
  uint64_t watch_from = 0;  ///< Without proof, a touch at a greater age demotes it.
  uint64_t kept_percent = 0;
};

/// The warning for an operator whose buffers reuse slots with no scan to prove them lost.
inline constexpr std::string_view kOverlayRisk =
    "If an object is ever used for longer than in training, as a slow client's may be, a new one overlays it. The "
    "program "
    "may then give wrong answers, crash, or show one client's data to another, with nothing in the log.";

Verdict judge(const Site& site, CyclicRule rule);

}  // namespace stanch::profile
