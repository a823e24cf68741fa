// What the monitor counts as the cost of faults.
#include "uffd/parking/monitor.h"

#include <doctest/doctest.h>

#include <cstdio>

namespace stanch::test {
namespace {

constexpr uint32_t kPages = 16;

struct Observed {
  bool has_userfaultfd = false;
  uint32_t faults = 0;
  Duration after_errands{};
  Duration after_faults{};
};

/// Plays the keeper, on a thread that is unknown to libc and so can make no checks of its own.
void observe(Observed& observed) {
  Userfaultfd uffd = Userfaultfd::open();
  observed.has_userfaultfd = static_cast<bool>(uffd.descriptor);
  if (!observed.has_userfaultfd) return;
  const Mapping memory = Mapping::anonymous(kPages * kPageSize);
  ParkedRun run;
  run.range = memory.range();
  run.fault_limit = 2 * kPages;
  const auto touch_pages = [&] {
    for (size_t page = 0; page < kPages; ++page)
      *static_cast<volatile std::byte*>(run.range.slice(page, 1).begin) = std::byte{1};
  };
  touch_pages();

  Monitor monitor(std::move(uffd));
  for (int errand = 0; errand < 10; ++errand) monitor.returned(run);
  observed.after_errands = monitor.time_on_faults();

  const gate::Pass pass;
  if (monitor.with_parking([&](Parking& parking) { return parking.park(run, pass); }) != 0) return;
  touch_pages();
  monitor.unpark(run);
  observed.faults = run.faults;
  observed.after_faults = monitor.time_on_faults();
}

TEST_CASE("monitor: answers to faults count as their cost, and errands do not") {
  Observed observed;
  Thread keeper;
  const auto body = [](void* argument) { observe(*static_cast<Observed*>(argument)); };
  REQUIRE(keeper.start("keeper", Thread::Kind::kOwnDescriptors, body, &observed) == 0);
  keeper.join();
  if (!observed.has_userfaultfd) {
    std::puts("SKIPPED: this needs userfaultfd");
    return;
  }
  CHECK(observed.faults == kPages);
  CHECK(observed.after_errands.count() == 0);
  CHECK(observed.after_faults.count() > 0);
}

}  // namespace
}  // namespace stanch::test
