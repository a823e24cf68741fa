#include "runtime/development/tracing/why.h"

#include <link.h>

#include "base/counters.h"
#include "base/options.h"
#include "policies/tracked/traced_space.h"
#include "runtime/development/tracing/accesses.h"
#include "runtime/development/tracing/selection.h"
#include "runtime/development/tracing/stepper.h"
#include "runtime/development/tracing/teardown.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/process/thread_state.h"
#include "runtime/stacks/stacks.h"

namespace stanch::why {
namespace {

/// While there is time to spare, a small program is followed from end to end.
constexpr uint64_t kFirstBurst = 2'000'000;
constexpr uint64_t kLongBurst = 30'000;

/// How much of the budget may be gone, in percent, for each object that is freed still to be searched for pointers to
/// samples, and for the free of one that is known to have some still to be placed.
constexpr unsigned kShareOfSearches = 100;
constexpr unsigned kShareOfContainers = 180;

constexpr uint32_t kFirstSamples = 4;
constexpr uint32_t kEnoughSamples = 24;
/// A larger object may be a coroutine's stack, so it is sampled only once its site is seen to leak.
constexpr size_t kLargestEarly = 16 * kKiB;

struct SiteRecord {
  uint64_t live = 0;
  uint64_t next_sample_at = 0;  ///< In live objects.
  uint32_t samples = 0;         ///< Ever.
  uint32_t live_samples = 0;
  /// A pointer has gone unseen soon after a call from here.
  bool is_trigger = false;

  [[nodiscard]] bool is_suspect() const { return live >= 8 || selection->is_explicit(); }
  /// How much of the budget may be gone for it still to get a sample. The sites that keep most are the last to give up.
  [[nodiscard]] unsigned share() const {
    if (live_samples >= kEnoughSamples) return 50;
    const bool is_large = live >= 256 || selection->is_explicit();
    // A costly start-up must not leave a leak with no sample at all.
    if (is_large && samples < 2 * kFirstSamples) return 200;
    return live >= 4096 || selection->is_explicit() ? 100 : is_large ? 70 : live >= 32 ? 50 : 30;
  }
};

constinit Immortal<Follower> the_follower;
constinit Immortal<Vector<SiteRecord>> sites;
constinit StackId last_event{};

constinit uint64_t events = 0;
/// How much of the budget the stepping that is under way may use up, in percent.
constinit unsigned ceiling = 0;

void allow_up_to(unsigned percent) { ceiling = stepper::is_following() ? std::max(ceiling, percent) : percent; }

SiteRecord* record_of(StackId site) {
  const auto index = static_cast<size_t>(site);
  return index < sites->size() || sites->resize(index + 1) ? &(*sites)[index] : nullptr;
}

unsigned used() { return accesses::budget().percent_used(); }

bool is_waiting() {
  return std::ranges::any_of(follower().recent_holders(), [](uintptr_t address) { return address != 0; });
}

/// Learns after which calls pointers go, and says how long to step after this one.
uint64_t burst_after(StackId event) {
  if (++events % 64 == 0) accesses::budget().advance();
  if (SiteRecord* before = !stepper::is_following() && follower().poll() ? record_of(last_event) : nullptr)
    before->is_trigger = true;
  last_event = event;
  const SiteRecord* record = record_of(event);
  unsigned waited_share = 0;
  for (const StackId site : follower().recent_sites()) {
    if (site != StackId::kNone) waited_share = std::max(waited_share, (*sites)[static_cast<size_t>(site)].share());
  }
  if (record == nullptr || used() >= std::min(waited_share, 80U)) return 0;
  if (!stepper::is_following()) ceiling = waited_share + 15;
  // A pointer in a variable or a field is most often overwritten by the next one from its site.
  return record->is_trigger ? kLongBurst : follower().is_waiting_for(event) ? kShortBurst : 0;
}

void adopt_module_data() {
  for (const Module* module : modules.all()) {
    if (module->range.size == 0 || our_extent().contains(module->start) || !sys::is_readable(address_of(module->start)))
      continue;
    const ElfImage image(static_cast<const std::byte*>(module->start));
    for (const Elf64_Phdr& segment : image.segments()) {
      if (segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0)
        follower().adopt(module->bias + segment.p_vaddr, segment.p_memsz);
    }
  }
}

/// False if it has run out of time.
bool adopt_heap(Time deadline) {
  for (std::byte* at = pointer_at(heap_range.base); may_be_ours(at);) {
    const Span* span = span_of(at);
    at = span != nullptr ? span->run.range.end() : at + kBlockSize;
    if (span == nullptr || span->use != Span::Use::kSlabs ||
        (span->run.exempt && !traced_space.contains(address_of(span->run.range.begin))))
      continue;
    if (now() > deadline) return false;
    for_each_slab(*span, [](Slab& slab) {
      for (Record& record : slab.used()) {
        if (record.state == Record::State::kLive)
          follower().adopt(address_of(Tracked{&slab, &record}.begin()), record.size);
      }
    });
  }
  return true;
}

}  // namespace

void start() {
  the_follower.construct();
  sites.construct();
  teardown::start();
}

Follower& follower() { return *the_follower; }

bool is_over_budget() { return used() >= ceiling; }

bool can_afford_watchpoints() { return used() < ceiling + 50; }

bool wants_sample(StackId site, size_t size) {
  const SiteRecord* record = record_of(site);
  if (record == nullptr || !selection->includes(site)) return false;
  if (!record->is_suspect() &&
      (size >= kLargestEarly || record->samples >= kFirstSamples * (stepper::is_following() ? 8 : 1)))
    return false;
  if (record->live_samples >= kEnoughSamples && record->live < record->next_sample_at) return false;
  // A thread that is being stepped costs no more.
  return used() < record->share() + (stepper::is_following() ? 10 : 0);
}

bool can_afford_traps(StackId site, uint32_t traps) {
  const SiteRecord* record = record_of(site);
  const unsigned share = record != nullptr ? record->share() : 0;
  return traps <= (used() < share ? 5000 : used() < share + 30 ? 200 : 2);
}

void allocated(uintptr_t begin, size_t size, StackId site, uint64_t* note, StackFrame caller) {
  SiteRecord* record = record_of(site);
  if (record == nullptr) return;
  ++record->live;
  teardown::allocated(site, size);
  uint64_t burst = burst_after(site);
  record = record_of(site);
  if (const CallStack* calls = note != nullptr ? stepper::calls_at(caller) : nullptr;
      calls != nullptr && (*note = follower().add(begin, size, site, *calls)) != 0) {
    count(Counter::kWatchedSamples);
    ++record->samples;
    allow_up_to(record->share() + 15);
    ++record->live_samples;
    record->next_sample_at = 2 * record->live;
    burst = used() < 20 && record->samples <= kFirstSamples ? kFirstBurst : kLongBurst;
  }
  stepper::follow(caller, burst);
}

void freeing(uintptr_t begin, size_t size, StackId site, uint64_t note, StackFrame caller) {
  if (SiteRecord* record = record_of(site)) {
    --record->live;
    record->live_samples -= note != 0 ? 1 : 0;
  }
  teardown::freed(site, size);
  if (note != 0) {
    Sample& sample = follower().samples()[note - 1];
    if (stepper::is_following()) follower().note_freed(sample);
    sample.was_traced = traced_space.traps(std::exchange(sample.begin, 0));
    if (static_cast<size_t>(site) < teardown::sites().size())
      sample.freed_in_run = teardown::sites()[static_cast<size_t>(site)].run_began_at();
  }
  if (stepper::is_following()) follower().forget_dead_frames(caller.sp);
  const uint64_t burst = burst_after(is_waiting() ? stacks.capture(this_thread.walker, caller, 2) : StackId::kNone);
  if (!follower().samples().empty() && follower().holds_pointers(begin, size, used() < kShareOfSearches)) {
    const TimeBudget::Charge charge(accesses::budget());
    const CallStack* calls = used() < kShareOfContainers ? stepper::calls_at(caller) : nullptr;
    calls != nullptr ? follower().freeing(begin, size, site, *calls) : follower().forget_holders(begin, size);
  }
  stepper::follow(caller, burst);
}

void copied(uintptr_t target, size_t size) {
  if (used() < kShareOfContainers) follower().adopt(target, size);
}

void search_if_needed() {
  constexpr Duration kLongestSearch = 100ms;
  if (options.mode != Mode::kWhy || !follower().needs_search()) return;
  const TimeBudget::Charge charge(accesses::budget());
  const bool has_time = used() < ceiling + 10;
  if (has_time) adopt_module_data();
  follower().settle(has_time && adopt_heap(now() + kLongestSearch));
}

}  // namespace stanch::why
