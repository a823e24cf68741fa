// What the host is doing that limits what we may do, as far as /proc shows it. For the keeper alone.
#pragma once

#include "base/clock.h"
#include "base/kernel/proc.h"
#include "base/pages.h"
#include "base/text.h"
#include "uffd/rings.h"
#include "uffd/spill/writer.h"
#include "uffd/unseen_calls.h"

namespace stanch {

class Pause;

class Survey {
 public:
  /// `on_foreign` is called for each mapping that is not plain private read-write memory.
  Survey(const Writer& writer, void (*on_foreign)(const proc::MapsLine&)) : writer_(writer), on_foreign_(on_foreign) {}

  /// Reads /proc again, unless that would take more than a small share of the time.
  void refresh(Time now);
  /// The same for frequent work, unless the last reading is younger than `age`, or than an eighth of a period.
  void refresh_if_older(Duration age);

  /// Counts `added` more mappings against the budget. False if that would eat into the host's share of the limit.
  bool take_mappings(size_t added);
  /// Merging leaves an eighth of the budget to spilling, which saves more for each mapping.
  [[nodiscard]] size_t mappings_for_merging() const {
    return is_strict_ ? 0 : std::max(mapping_budget_ / 8 * 7, mappings_) - mappings_;
  }

  /// Under strict accounting, a new mapping can fail after the old one is gone, so nothing is parked or merged.
  static bool is_overcommit_strict();
  [[nodiscard]] bool has_swap() const { return has_swap_; }
  static size_t count_mappings();
  [[nodiscard]] size_t mapping_budget() const { return mapping_budget_; }

  /// How many addresses we may take for our own ends: a small share of what RLIMIT_AS and RLIMIT_DATA leave the host.
  [[nodiscard]] uint64_t spare_address_space() const { return spare_address_space_; }
  [[nodiscard]] bool limits_address_space() const { return spare_address_space_ < kGiB; }

  /// The first call reads the code of every module, and later ones that of the modules loaded since.
  UnseenCalls unseen_calls();

  /// Whether the kernel or a device may write to the host's memory while all its threads are stopped: it has pinned
  /// pages, io_uring or asynchronous I/O. Also true where we cannot tell.
  bool has_background_writers();

  /// The same, except that a ring counts only while it has a request in flight.
  bool has_writers_now();
  /// That again, as it is in this pause. It allocates nothing. `minds_pins` is false for pages that the kernel would
  /// not have pinned.
  bool has_writers_despite(const Pause& pause, bool minds_pins = true);
  static bool has_pinned_pages();
  [[nodiscard]] bool has_rings() const { return mapped_rings_ != 0; }

  /// Whether the host has a device or a ring through which it could pin pages for long without our seeing the request.
  /// The kernel refuses such a pin on a shared mapping of a file.
  bool may_pin_for_long();
  /// Whether the host has ever been seen with a descriptor open for O_DIRECT, which pins pages for the length of a
  /// call.
  bool has_used_direct_io();

  /// Stores the answers of the two functions above for may_pin_unseen(), which any thread may ask.
  void publish_pinning() { may_pin_ = may_pin_ || has_used_direct_io() || has_background_writers(); }
  static bool may_pin_unseen() { return may_pin_ || rings_noted_ != 0; }

  /// For a host thread: 1 before it sets up asynchronous I/O with this call, and -1 if that fails.
  static void note_ring(long call, int change) {
    rings_noted_ += change;
    if (call == SYS_io_setup) contexts_noted_ += change;
  }

  static bool has_noted_rings() { return rings_noted_ != 0; }

  /// For a host thread, before it loads a library. Close the gate afterwards, so that the keeper sees it before it
  /// moves
  /// another page.
  static void note_loading() { loading_began_ = now(); }
  /// Whether a library has been loaded so lately that unseen_calls() may not cover it yet.
  [[nodiscard]] bool may_lack_a_library() const { return refreshed_at_ < loading_began_.load() + 1s; }

  /// The directory in /proc of a live thread of the host's. Nothing if there is certainly none.
  static std::optional<Text<64>> host_directory();

  /// Whether the host has changed its user, capabilities or seccomp filters in a way that we did not see.
  [[nodiscard]] bool credentials_changed() const { return credentials_changed_; }

 private:
  void read_mappings();
  void read_limits();
  void read_credentials();
  void scan_descriptors();
  bool has_active_writers(bool minds_pins = true);

  static inline constinit std::atomic<Time> loading_began_{Time{}};
  static inline constinit std::atomic<int> rings_noted_{0};
  static inline constinit std::atomic<int> contexts_noted_{0};  ///< Of those, the ones for kernel AIO.
  static inline constinit std::atomic<bool> may_pin_{false};

  const Writer& writer_;
  void (*on_foreign_)(const proc::MapsLine&);
  Time refreshed_at_{};
  Time next_refresh_{};
  Time next_descriptor_scan_{};
  size_t mappings_ = 0;
  size_t mapping_budget_ = 0;
  uint64_t spare_address_space_ = UINT64_MAX;
  uint64_t code_ = 0;  ///< A hash of where modules' code lies.
  uint64_t searched_code_ = 0;
  Time next_search_{};
  uint64_t credentials_ = 0;
  bool credentials_changed_ = false;
  bool has_unknown_writers_ = true;  ///< It maps a socket or a context of kernel AIO, or its mappings cannot be read.
  size_t mapped_rings_ = 0;
  Rings rings_;
  bool has_swap_ = false;
  bool is_strict_ = false;

  bool device_descriptor_ = false;
  bool wants_direct_io_ = false;
  bool descriptors_known_ = false;
};

}  // namespace stanch
