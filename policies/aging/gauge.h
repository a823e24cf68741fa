// Measures the conditions that the rule decides by, and tells host threads where the allowance ends. For the keeper
// alone.
#pragma once

#include "base/kernel/board.h"
#include "policies/aging/keeper_state.h"

namespace stanch {

class Gauge {
 public:
  explicit Gauge(KeeperState& state) : state_(state) {}

  /// Brings the state's conditions up to date. The caller has set whether anonymous pages can be moved.
  void update();

  /// Changes whenever a page may have come back, which takes a page fault.
  [[nodiscard]] uint32_t fault_epoch() const { return fault_epoch_; }
  [[nodiscard]] Time last_fault() const { return last_fault_; }
  /// How soon the next update is needed, if the headroom keeps falling as it has.
  [[nodiscard]] Duration next_look() const;
  /// When it last read from a disk, before this update.
  [[nodiscard]] Time earlier_read() const { return earlier_read_; }
  // Since the update before: the time, the host's page faults, those that waited for the disk, and what it read.
  [[nodiscard]] Duration interval() const { return interval_; }
  [[nodiscard]] long faults() const { return faults_; }
  [[nodiscard]] long disk_waits() const { return disk_waits_; }
  [[nodiscard]] size_t pages_read() const { return pages_read_; }
  [[nodiscard]] long all_disk_waits() const { return all_disk_waits_; }  ///< Since the keeper began.
  [[nodiscard]] bool has_read() const { return pages_read_ != 0; }
  [[nodiscard]] bool has_just_rewritten() const { return now() - last_rewrite_ < 1s; }

 private:
  /// The kernel's counts for the process, less the keeper's own.
  struct Usage {
    long faults = 0;
    long major_faults = 0;
    long sectors_read = 0;
    long sectors_dirtied = 0;
  };

  void read_usage();
  void read_limit();
  void note_fall(uint64_t headroom_before, Duration since_last);
  void measure_headroom(const MemoryLimit& memory);
  void set_reserve(const MemoryLimit& memory, uint64_t earlier_excess);
  void note_dirtied(long sectors);
  void trade_wants(const MemoryLimit& memory);
  void allow_for_unseen_copies(uint64_t real_headroom);
  uint64_t diversion_threshold(uint64_t headroom);

  KeeperState& state_;
  Board limit_board_;
  Time next_trade_{};
  Usage usage_;
  uint32_t fault_epoch_ = 1;
  Time epoch_began_{};
  Time last_fault_{};
  Time last_read_{};
  Time earlier_read_{};
  Duration interval_{};
  Time busy_at_{};  ///< When the host had last used another twenty-fifth of a period on a processor.
  Duration processor_time_when_busy_{};
  long faults_ = 0;
  long disk_waits_ = 0;
  long all_disk_waits_ = 0;
  size_t pages_read_ = 0;
  long faults_when_read_ = 0;
  /// The most that has been on its way out of RAM since the limit was last read. If that has fallen, the reading is out
  /// of date.
  uint64_t leaving_when_read_ = 0;
  Time read_at_{};
  Duration reading_took_{};
  // In bytes a second: how fast the headroom has lately fallen, and how much of that was not this process's doing.
  double fall_ = 0;
  double fall_by_others_ = 0;
  Time in_reserve_at_ = -1h;  ///< When the headroom was last below the least reserve.
  uint64_t headroom_when_read_ = 0;
  uint64_t made_private_bytes_ = 0;
  Time made_private_at_{};
  uint64_t born_in_file_ = 0;
  int64_t undirtied_bytes_ = 0;   ///< What was born in the file, less what the host has dirtied.
  int64_t untouched_bytes_ = 0;   ///< What was born in the file, and has hardly been used.
  uint64_t rewritten_bytes_ = 0;  ///< Since the host last went without a rewrite for a long time.
  Time last_rewrite_ = -1h;
  // The headroom that would be left with the whole file in it, as measured while no copies were being made.
  uint64_t slack_ = 0;
  uint64_t heap_bytes_with_slack_ = 0;
  Time slack_measured_at_{};
  uint64_t overflow_bytes_ = 0;
  Time overflowed_at_{};
  Time updated_at_ = now();
  Time next_count_of_growth_{};
  double yielded_ = 0;  ///< The share of the limit that has been added to the reserve because the host thrashed.
  uint64_t lowered_threshold_ = UINT64_MAX;
  Time diverts_since_{};
};

}  // namespace stanch
