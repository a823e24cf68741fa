// Parking: moving a run's pages aside so that any access, a system call's too, comes to us as a userfaultfd fault.
//
// It is used through the monitor (monitor.h), under that one's lock.
#pragma once

#include <boost/intrusive/set.hpp>

#include "uffd/gate.h"
#include "uffd/parking/fault_channel.h"
#include "uffd/parking/parked_run.h"
#include "uffd/spill/staging.h"

namespace stanch {

class Parking {
 public:
  explicit Parking(Userfaultfd uffd);

  [[nodiscard]] int descriptor() const { return uffd_.descriptor.get(); }
  [[nodiscard]] int fork_brake_descriptor() const { return fork_brake_.descriptor.get(); }
  /// Whether parking fails on a pinned page. If not, the caller must know that the host pins none.
  [[nodiscard]] bool detects_pins() const { return uffd_.can_move; }
  [[nodiscard]] bool sees_every_fork() const { return uffd_.reports_forks; }

  /// Parks `run.range`. Returns 0, or an errno with every page back in place: EBUSY if one is pinned or has not been
  /// written since a fork.
  int park(ParkedRun& run, const gate::Pass& pass);

  /// Puts the run back, if it is still parked.
  void unpark(ParkedRun& run);
  /// Puts every run back, which says nothing about their use.
  void restore_all();

  /// Maps `staging` in the run's place. It holds the lot's bytes, except for the pages of `hot`, which are writable
  /// there and which this call fills. Returns false, with the run as it was, if other pages have returned.
  bool replace(ParkedRun& run, Staging& staging, const PageSet& hot, const gate::Pass& pass);

  /// Calls `map_file()`, which says whether it mapped a file over `pages`, if none of them has returned.
  template <class MapFile>
  void replace_part(ParkedRun& run, PageSet::Stretch pages, MapFile map_file, const gate::Pass& /*pass*/) {
    PageSet part;
    part.insert(pages.first, pages.count);
    if (run.state != ParkedRun::State::kParked || !(run.returned & part).empty() || !map_file()) return;
    serve_waiting_forks();
    run.returned = run.returned | part;
    run.replaced = run.replaced | part;
    channel_.wake(run.range.slice(pages.first, pages.count));
  }

  /// For the monitor: answers the faults and forks that are waiting. Returns true if `doorbell` was touched; then every
  /// run is back in place, and the fault is left for the caller to answer.
  bool serve(const std::byte* doorbell);

  /// Whether any page is parked. Any thread may ask.
  static bool any() { return parked_runs_.load() != 0; }
  static void reset_in_child();

 private:
  using Runs = boost::intrusive::set<ParkedRun, boost::intrusive::key_of_value<ParkedRun::Key>>;

  int move_to_lot(ParkedRun& run, PageRange pages);
  int take_back(ParkedRun& run, PageSet::Stretch pages);
  void restore_page(ParkedRun& run, size_t page);
  void restore(ParkedRun& run, ParkedRun::State state);
  void add(ParkedRun& run);
  void remove(ParkedRun& run, ParkedRun::State state);
  void answer_fault(std::byte* page);
  void fill_child(int child_uffd);
  void serve_waiting_forks();

  static inline constinit std::atomic<size_t> parked_runs_{0};

  Userfaultfd uffd_;
  FaultChannel channel_;

  // A fork that bypasses libc gives its child holes where pages are parked. The kernel reports it, but lets it go on
  // as soon as we read the event. A second userfaultfd, registered on a page above the heap, makes the fork wait once
  // more, until the child has been filled.
  Userfaultfd fork_brake_;
  Mapping fork_brake_page_;

  Runs runs_;
};

}  // namespace stanch
