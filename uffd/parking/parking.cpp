#include "uffd/parking/parking.h"

#include <cstring>

#include "base/counters.h"

namespace stanch {
namespace {

using State = ParkedRun::State;

/// Moves the frames of `pages` to a new mapping and leaves their addresses empty, still registered.
Mapping remap_away(PageRange pages, int& error) {
  const sys::Result moved =
      sys::call(SYS_mremap, pages.begin, pages.size, pages.size, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, nullptr);
  error = moved.error();
  return {moved.pointer(), pages.size};
}

}  // namespace

Parking::Parking(Userfaultfd uffd) : uffd_(std::move(uffd)), channel_(uffd_.descriptor.get()) {
  if (!uffd_.reports_forks) return;
  fork_brake_ = Userfaultfd::open();
  fork_brake_page_ = Mapping::anonymous(kPageSize);
}

int Parking::park(ParkedRun& run, const gate::Pass& /*pass*/) {
  run.returned = run.replaced = {};
  run.faults = 0;
  run.lot = uffd_.can_move ? Mapping::anonymous(run.range.size) : Mapping();
  if (uffd_.can_move && !run.lot) return ENOMEM;

  if (const int error = channel_.trap_missing(run.range).error()) {
    channel_.unregister(run.range);
    return error;
  }
  add(run);
  int error = 0;
  if (uffd_.can_move) {
    error = move_to_lot(run, run.range);
  } else {
    run.lot = remap_away(run.range, error);
  }
  if (error != 0) {
    restore(run, State::kInPlace);
    return error;
  }
  sys::advise(run.lot.range(), MADV_DONTFORK);
  count(Counter::kParkings);
  return 0;
}

int Parking::move_to_lot(ParkedRun& run, PageRange pages) {
  int error = channel_.accept_moves(run.lot.range()).error();
  for (int stalls = 0; error == 0 && pages.size != 0;) {
    size_t moved = 0;
    error = channel_.move(run.lot.range().begin + (pages.begin - run.range.begin), pages, true, moved).error();
    pages = {pages.begin + moved, pages.size - moved};
    // A partial move is reported as EAGAIN. The next attempt gives the real reason, if there is one.
    if (error == EAGAIN && (moved != 0 || ++stalls < 4)) error = 0;
  }
  channel_.unregister(run.lot.range());
  return error;
}

void Parking::unpark(ParkedRun& run) {
  if (run.state == State::kParked) restore(run, State::kInPlace);
}

void Parking::restore_all() {
  while (!runs_.empty()) restore(*runs_.begin(), State::kInterrupted);
}

bool Parking::replace(ParkedRun& run, Staging& staging, const PageSet& hot, const gate::Pass& /*pass*/) {
  if (run.state != State::kParked || !(run.returned - hot).empty()) return false;
  int error = 0;
  const PageSet in_use = run.returned;
  in_use.for_each_stretch([&](PageSet::Stretch pages) {
    if (error == 0) error = take_back(run, pages);
  });
  if (error != 0) return false;
  hot.for_each([&](size_t page) { std::memcpy(staging.page(page), run.lot.page(page), kPageSize); });
  if (!staging.install(run.range)) return false;

  serve_waiting_forks();  // A child made a moment ago still needs the lot.
  remove(run, State::kInPlace);
  channel_.wake(run.range);  // The registration went with the old mapping, but its sleepers did not.
  return true;
}

/// Parks pages that had returned, so that they cannot change while they are copied.
int Parking::take_back(ParkedRun& run, PageSet::Stretch pages) {
  const PageRange source = run.range.slice(pages.first, pages.count);
  const PageRange slots = run.lot.range().slice(pages.first, pages.count);
  int error = sys::advise(slots, MADV_DONTNEED).error();
  if (error != 0) {
    // Pages that were taken back before these no longer count as touched, so a second try would lose their writes.
    restore(run, State::kHot);
    return error;
  }
  if (uffd_.can_move) {
    error = move_to_lot(run, source);
  } else if (const Mapping aside = remap_away(source, error)) {
    std::memcpy(slots.begin, aside.range().begin, slots.size);
  }
  // Even after a failure: a page that did not move is still present, and restoring it finds that out.
  for (size_t page = pages.first; page < pages.first + pages.count; ++page) run.returned.erase(page);
  if (error != 0) restore(run, State::kHot);
  return error;
}

void Parking::restore_page(ParkedRun& run, size_t page) {
  size_t moved = 0;
  if (!uffd_.can_move || !channel_.move(run.range.page(page), run.lot.range().slice(page, 1), false, moved)) {
    // The page is a hole, or pinned by our own disk write. Nothing else can stand in for it, so a kernel that is short
    // of memory is asked until it gives in. ENOENT means that the host has mapped something else here.
    for (;;) {
      const int error = channel_.copy_page(run.range.page(page), run.lot.page(page)).error();
      if (error == 0 || error == EEXIST || error == ENOENT || error == ESRCH) break;
      serve_waiting_forks();
      if (error != EAGAIN) sleep_for(100us);
    }
  }
  run.returned.insert(page);
}

void Parking::restore(ParkedRun& run, State state) {
  const PageSet away = run.lot ? PageSet::first(run.range.pages()) - run.returned : PageSet();
  away.for_each_stretch([&](PageSet::Stretch stretch) {
    for (size_t page = stretch.first, end = page + stretch.count; page < end; ++page) {
      if (uffd_.can_move) {
        size_t moved = 0;
        if (channel_.move(run.range.page(page), run.lot.range().slice(page, end - page), true, moved)) break;
        page += moved / kPageSize;
        if (page >= end) break;
      }
      if (!page_is_zero(run.lot.page(page))) restore_page(run, page);
    }
  });
  serve_waiting_forks();
  // Without UFFDIO_MOVE the pages were copied. A fork puts every run back at once, which would hold them all twice.
  if (run.lot) sys::advise(run.lot.range(), MADV_DONTNEED);
  (PageSet::first(run.range.pages()) - run.replaced).for_each_range(run.range, [&](PageRange range) {
    if (!channel_.unregister(range)) channel_.wake(range);
  });
  remove(run, state);
}

void Parking::add(ParkedRun& run) {
  STANCH_CHECK(run.state != State::kParked && run.returned.empty());
  if (runs_.empty() && fork_brake_page_) {
    (void)FaultChannel(fork_brake_descriptor()).trap_missing(fork_brake_page_.range());
  }
  runs_.insert(run);
  run.state = State::kParked;
  ++parked_runs_;
  count(Counter::kParkedBytes, run.range.size);
}

void Parking::remove(ParkedRun& run, State state) {
  STANCH_CHECK(run.state == State::kParked && state != State::kParked && (run.replaced - run.returned).empty());
  runs_.erase(runs_.iterator_to(run));
  if (runs_.empty() && fork_brake_page_) FaultChannel(fork_brake_descriptor()).unregister(fork_brake_page_.range());
  uncount(Counter::kParkedBytes, run.range.size);
  --parked_runs_;
  run.state = state;  // Last: the keeper may now free the record.
}

bool Parking::serve(const std::byte* doorbell) {
  uffd_msg message{};
  if (!channel_.read(message)) {
    // The brake comes off only once the child's other event has been dealt with.
    if (!channel_.fork_is_waiting() && FaultChannel(fork_brake_descriptor()).read(message)) {
      sys::raw(SYS_close, message.arg.fork.ufd);
    }
  } else if (message.event == UFFD_EVENT_FORK) {
    fill_child(static_cast<int>(message.arg.fork.ufd));
  } else if (std::byte* page = pointer_at(round_down(message.arg.pagefault.address, kPageSize)); page != doorbell) {
    answer_fault(page);
  } else {
    restore_all();
    return true;
  }
  return false;
}

void Parking::answer_fault(std::byte* page) {
  const auto after = runs_.upper_bound(page);
  ParkedRun* run = after != runs_.begin() ? &*std::prev(after) : nullptr;
  const bool parked_here = run != nullptr && run->range.contains(page);
  const size_t index = parked_here ? static_cast<size_t>(page - run->range.begin) / kPageSize : 0;
  if (!parked_here || run->returned.contains(index)) {
    // The message is out of date, or the page is an ordinary hole in a range that we failed to unregister.
    if (!channel_.zero_page(page)) serve_waiting_forks();
  } else {
    count(Counter::kFaults);
    restore_page(*run, index);
    if (++run->faults >= run->fault_limit) restore(*run, State::kHot);
  }
  channel_.wake({page, kPageSize});
}

void Parking::fill_child(int child_uffd) {
  const Descriptor closed_at_the_end(sys::Result{child_uffd});
  const FaultChannel child(child_uffd);
  for (ParkedRun& run : runs_) {
    if (!run.lot) continue;
    (PageSet::first(run.range.pages()) - run.returned).for_each([&](size_t page) {
      if (page_is_zero(run.lot.page(page))) return;
      while (child.copy_page(run.range.page(page), run.lot.page(page)).error() == ENOMEM) sleep_for(100us);
    });
  }
}

void Parking::serve_waiting_forks() {
  if (!uffd_.reports_forks) return;
  bool skipped_faults = false;
  while (channel_.fork_is_waiting()) {
    uffd_msg message{};
    if (!channel_.read(message)) {
      sleep_for(20us);
    } else if (message.event == UFFD_EVENT_FORK) {
      fill_child(static_cast<int>(message.arg.fork.ufd));
    } else {
      skipped_faults = true;
    }
  }
  // Woken threads fault again, which brings their messages back.
  constexpr uintptr_t kUserSpaceEnd = (uintptr_t{1} << 47) - kPageSize;
  if (skipped_faults) channel_.wake({pointer_at(kMiB), kUserSpaceEnd - kMiB});
}

void Parking::reset_in_child() {
  parked_runs_ = 0;
  counter(Counter::kParkedBytes) = 0;
}

}  // namespace stanch
