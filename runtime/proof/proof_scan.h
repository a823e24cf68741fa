// One scan for proof: the pause, the snapshot, and the work of the snapshot's process. For the keeper.
#pragma once

#include "base/vector.h"
#include "policies/proof/findings.h"
#include "uffd/snapshot.h"

namespace stanch::proof {

class ProofScan {
 public:
  ProofScan() = default;
  ProofScan(const ProofScan&) = delete;
  ProofScan& operator=(const ProofScan&) = delete;
  ~ProofScan() { snapshot_.cancel(); }

  /// Starts a scan, or says why none can be had now.
  std::optional<std::string_view> begin();

  /// Whether the scan has ended since the last call. It is cut short if the process nears its memory limit.
  bool poll();
  [[nodiscard]] bool is_running() const { return snapshot_.is_running(); }

  /// Once it has ended: what it found, or null and why.
  [[nodiscard]] const Findings* findings() const;
  [[nodiscard]] std::string_view obstacle() const;
  /// Keeps what the next scan can use, and frees the rest.
  void conclude();

  [[nodiscard]] Duration paused_time() const { return paused_time_; }
  [[nodiscard]] Duration cpu_time() const { return snapshot_.cpu_time(); }

 private:
  std::optional<std::string_view> take_snapshot(const Pause& pause, bool holds_to_the_end);
  static void run_in_snapshot(const StoppedThreads& stopped, void* scan);

  Snapshot snapshot_;
  Findings findings_;
  Document kernel_roots_;
  Vector<Outline> outlines_;
  bool expects_shared_memory_ = true;
  /// The last scan was abandoned. So obstacles are looked for before the next one, which spares the host a pause in
  /// vain.
  bool is_in_doubt_ = true;
  bool could_reach_limit_ = false;
  Time began_{};
  Duration last_length_{};
  Duration paused_time_{};
};

/// Notes whether the program has a runtime built in that hides pointers. It takes the loader's lock.
void look_for_pointer_hiders();

}  // namespace stanch::proof
