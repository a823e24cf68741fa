// The keeper thread's work: it takes each span through its life cycle, and releases the ones that have emptied.
// Everything that it knows can be rebuilt from the heap, so a forked child simply starts a new one.
#pragma once

#include "policies/aging/life_cycle.h"
#include "policies/aging/supplier.h"
#include "policies/aging/sweep.h"
#include "policies/keeper/rescue.h"
#include "policies/keeper/status.h"

namespace stanch {

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): there is one, and its fields are made in this order.
class Keeper {
 public:
  /// On the keeper thread, whose descriptor table it fills.
  Keeper();
  Keeper(const Keeper&) = delete;
  Keeper& operator=(const Keeper&) = delete;
  /// Leaves no page parked or shared, and no thread running.
  ~Keeper();

  enum class Next : uint8_t {
    kGoOn,
    kRestart,  ///< The thread has outlived the host's credentials, or the monitor.
    kFinish,   ///< There is nothing left to watch, or no host to watch it for.
  };

  /// Does what is due, then sleeps.
  Next step();

  [[nodiscard]] KeeperStatus status() const;
  /// The disk is asked about only if it is in use, or `grows`.
  [[nodiscard]] Outlook outlook(bool grows) const;
  /// How long the disk will last at these rates, in bytes a second.
  [[nodiscard]] double seconds_of_disk(double own, double of_all) const;
  /// Brings up to date what has_writers_despite() cannot find out in a pause.
  void look_for_writers() { state_.survey.has_writers_now(); }
  /// Whether the kernel or a device could write to the host's memory even now that it is paused.
  bool has_writers_despite(const Pause& pause, bool minds_pins = true) {
    return state_.survey.has_writers_despite(pause, minds_pins);
  }

  /// How many more mappings we may make.
  [[nodiscard]] size_t spare_mappings() const { return state_.survey.mappings_for_merging(); }

  /// In a forked child, for the parent's keeper: frees the monitor's stack.
  void forget_threads();

 private:
  /// Null if there can be none.
  Monitor* start_monitor();
  void release_emptied();
  void hold_back_host(bool may_make_room);

  [[nodiscard]] uint64_t held_frame_bytes() const;

  [[nodiscard]] Duration tick() const;
  bool is_needed();

  KeeperState state_;
  std::optional<Monitor> monitor_;
  LifeCycle life_cycle_{state_, start_monitor()};
  Gauge gauge_{state_};
  Supplier supplier_{state_};
  Rescue rescue_{state_};
  Sweep sweep_{state_, gauge_};

  std::optional<Time> outrun_since_;
  Time need_check_at_{};
  bool had_nothing_ = false;
};

}  // namespace stanch
