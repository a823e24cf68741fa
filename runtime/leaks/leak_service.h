// Scans on the keeper's thread: for stanch-inspect, and to save training's evidence now and then, so that even a
// killed service leaves some. The keeper goes on with its work while the snapshot runs.
#pragma once

#include "base/bounded_vector.h"
#include "runtime/leaks/scan.h"
#include "runtime/report/control_socket.h"

namespace stanch::leaks {

class LeakService {
 public:
  LeakService();
  LeakService(const LeakService&) = delete;
  LeakService& operator=(const LeakService&) = delete;
  ~LeakService();

  void step(int monitor_id);

 private:
  void begin_for_clients(int monitor_id);
  void finish();

  ControlSocket socket_;
  Scan scan_;
  BoundedVector<Descriptor, 16> clients_;
  Descriptor answer_;
  Descriptor totals_;
};

/// Saves training's evidence. It is a Scan::Body.
void save_evidence(const Marked& marked, Scan::Outcome& outcome, void* unused);
/// Says why, if a scan that ran it saved nothing. `error` is what Scan::begin() returned.
void check_saved(int error, const Scan& scan);

}  // namespace stanch::leaks
