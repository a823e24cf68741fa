// The options. Each is declared once, in kOptions; the environment parser, the launcher's flags and the help come from
// there.
#pragma once

#include <span>
#include <string_view>

#include "base/clock.h"
#include "base/text.h"

namespace stanch {

enum class Mode : uint8_t { kHold, kEnforce, kObserve, kOff, kTrain, kCheck, kTrace, kWhy };

inline constexpr std::array<std::string_view, 8> kModeNames{"hold",  "enforce", "observe", "off",
                                                            "train", "check",   "trace",   "why"};

/// Which bounded sites become cyclic. Each admits those of the one before.
enum class CyclicRule : uint8_t { kOff, kLost, kReachable, kBounded };

/// Which invalid accesses a program survives. Each level includes the one before.
enum class Oblivious : uint8_t {
  kOff,
  kGuarded,  ///< Only those that hit a guard page of ours, which would not have crashed it either.
  kWrites,
  kAll,
};

/// Which end of an object touches its guard page.
enum class GuardSide : uint8_t { kBoth, kEnd, kStart };

/// The values in force. A default-constructed Options is all zeros; the defaults are in kOptions.
// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): there is one, and its fields are grouped by feature.
struct Options {
  Mode mode{};
  Path profile;  ///< Absolute, or empty for none.
  CyclicRule cyclic{};
  bool reclaim{};
  std::optional<Oblivious> chosen_oblivious;
  GuardSide guard{};
  std::optional<Duration> chosen_guard_interval;
  Path suppressions;  ///< One file to a line.
  bool generates_suppressions{};
  bool quiet{};
  int error_exit_status{};
  bool uninit{};
  Path sites;  ///< Separated by commas.
  Path trace;
  uint64_t trace_limit{};
  Duration stale{};
  Path spill_dir;  ///< Absolute, or empty for no disk.
  std::optional<uint64_t> spill_limit;
  std::optional<uint64_t> spill_dir_limit;
  std::optional<uint64_t> memory_limit;
  bool keep_cache{};
  bool uffd{};
  bool pause{};
  Path report;           ///< Absolute, or empty for none.
  int restart_signal{};  ///< 0 for none.
  bool scripts{};
  bool log_enabled{};
  Path log_file;  ///< Absolute, or empty for standard error.

  /// Whether the mode is one for a live service, and not one for development.
  [[nodiscard]] bool is_production() const { return mode <= Mode::kObserve; }
  [[nodiscard]] Oblivious oblivious() const {
    return chosen_oblivious.value_or(mode == Mode::kHold || mode == Mode::kObserve ? Oblivious::kGuarded
                                                                                   : Oblivious::kWrites);
  }
  /// How often a random object is guarded, or 0 for never.
  [[nodiscard]] Duration guard_interval() const {
    if (oblivious() == Oblivious::kOff) return 0ns;
    return chosen_guard_interval.value_or(mode == Mode::kEnforce ? 100ms : 0ms);
  }
};

struct OptionSpec {
  std::string_view name;  ///< Without the prefix.
  std::string_view placeholder;
  std::string_view fallback;
  std::string_view valid;  ///< Completes "expected ...".
  std::string_view help;
  /// Stores a trimmed, non-empty value. Returns false, and changes nothing, if it is not valid.
  bool (*store)(Options&, std::string_view value);
  /// Where the value goes if it is a path.
  Path Options::*path = nullptr;
};

inline constexpr std::string_view kOptionPrefix = "RUNTIME_";

std::span<const OptionSpec> option_specs();

/// Trims and stores `value`. Returns false if it is not valid. An empty value means the default.
bool set_option(Options& options, const OptionSpec& spec, std::string_view value);

/// Reads the options from `environment`, which may be null. A bad value falls back to the default. `complain` gets one
/// line for each, and for each variable whose name is nearly an option's, once `options` is complete.
void read_options(Options& options, const char* const* environment, void (*complain)(std::string_view line));

/// The process's options: written once at start-up, then read by any thread.
inline constinit Options options;

}  // namespace stanch
