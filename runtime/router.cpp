#include "runtime/router.h"

#include <pthread.h>
#include <unistd.h>
#include <csignal>

#include "base/log.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/tracked/slab.h"
#include "runtime/guard/guard.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/sites/site_table.h"
#include "uffd/pause/pause.h"

namespace stanch {
namespace {

using Phase = ThreadState::Phase;

/// Larger requests cannot succeed, and are left for jemalloc to refuse.
constexpr size_t kLargestRequest = size_t{1} << 41;

/// Whether jemalloc must not grow any further, so that every allocation comes from our heap and can overflow.
bool diverts() { return pressure::diverts() && heap->has_supply() && !mode_hooks.tracks_objects; }

Draw restart_countdown(ThreadState& thread, size_t size) {
  // Growth in jemalloc shows only in samples, so one interval must be a small part of the headroom.
  const uint64_t longest =
      pressure::is_tight() ? pressure::last_reading().headroom_without_cache / 16 : Sampler::kLongestInterval;
  const Draw draw = thread.sampler.draw(size, pressure::promotion_period(), process_growth::steps(), now, longest);
  if (thread.looks_for_reload != 0)
    thread.looks_for_reload = site_table->awaits_code() ? thread.looks_for_reload - 1 : 0;
  if (diverts() || thread.looks_for_reload != 0) thread.sampler.stay_close();
  stanch_countdown = thread.sampler.countdown();
  return draw;
}

void on_thread_exit(void* /*unused*/) {
  const Inside inside;
  this_thread.phase = Phase::kExiting;
  this_thread.rings = nullptr;
  if (inside) this_thread.heap.retire_all();
  if (this_thread.thread_slot != ThreadSlot::kNone) thread_slots.leave(this_thread.thread_slot);
}

/// Whether this thread may own spans, which it must give up when it exits.
bool enlist(ThreadState& thread) {
  static constinit std::atomic<pthread_key_t> key_plus_one{0};
  if (thread.phase != Phase::kNew) return thread.phase == Phase::kRunning;
  if (key_plus_one.load() == 0) {
    pthread_key_t key{};
    pthread_key_t none = 0;
    if (pthread_key_create(&key, on_thread_exit) != 0) return false;
    if (!key_plus_one.compare_exchange_strong(none, key + 1)) pthread_key_delete(key);
  }
  if (pthread_setspecific(key_plus_one.load() - 1, &thread) != 0) return false;
  thread.phase = Phase::kRunning;
  return true;
}

bool take_thread_slot(ThreadState& thread) {
  if (!enlist(thread)) return false;
  if (thread.thread_slot == ThreadSlot::kNone) thread.thread_slot = thread_slots.take();
  return thread.thread_slot != ThreadSlot::kNone;
}

/// What a thread does for the runtime once an interval.
void do_chores(ThreadState& thread) {
  if (!mode_hooks.tracks_objects) process::take_readings();
  site_table->review_one();
  if (std::exchange(thread.demotions_seen, site_table->demotions()) != thread.demotions_seen)
    thread.heap.retire_demoted();
  log::flush();
}

/// jemalloc's nallocx promises this much for any policy, and slots are aligned to every power of two that divides them.
size_t usable_size_for(size_t size, size_t alignment) {
  if (alignment <= 8) return usable_size(size);
  const size_t promised = jemalloc_nallocx(std::max<size_t>(size, 1), jemalloc::Flags::aligned_to(alignment).bits);
  return usable_size(round_up(promised, alignment));
}

Allocation place(ThreadState& thread, size_t exact_size, size_t alignment, StackFrame caller, Draw draw) {
  using enum profile::Policy;
  profile::RoutedSite* site = Routes::is_special(caller) ? profile::find_routed_site(caller) : nullptr;
  if (site != nullptr && site->is_guarded) {
    const Allocation guarded =
        guard::allocate(exact_size, alignment, Family::kMalloc, caller, Checker::Guard::kIfPossible);
    if (guarded.object != nullptr) return guarded;
  }
  const size_t size = usable_size_for(exact_size, alignment);
  if (site != nullptr && site->policy == kJemalloc) return {};
  if (site != nullptr && site->policy == kCyclic && site->proven != nullptr) {
    Pool* buffer = enlist(thread) ? cyclic::proven_pool(*site, size, alignment, caller) : nullptr;
    if (buffer != nullptr) return thread.heap.allocate(*buffer, size, alignment);
  } else if (site != nullptr && site->policy == kCyclic && take_thread_slot(thread)) {
    if (void* object = cyclic::allocate(*site, size, alignment, caller)) return {object, false};
  }
  const auto match = [&] { return Routes::may_match(caller) ? routes.match(site_class(size), caller) : nullptr; };
  if (site != nullptr && site->policy == kAgeSegregated && match() == nullptr)
    site_table->promote_for_good(caller, size);
  const Routes::Node* leaf = match();
  Pool* pool = leaf != nullptr ? leaf->site->route.load(std::memory_order_acquire) : nullptr;
  if (pool == nullptr && thread.looks_for_reload != 0) pool = site_table->pool_after_reload(caller, size);
  if (pool == nullptr && draw.ordinary != 0) {
    if (const Allocation guarded = guard::allocate_at_random(size, alignment, caller); guarded.object != nullptr)
      return guarded;
  }
  // Only samples tell apart the sites that share a pool.
  if ((draw.ordinary != 0 || draw.extra != 0) && (pool == nullptr || pool->is_common)) {
    const Allocation sample = site_table->sample(caller, size, alignment, draw, thread.sampler.random());
    if (sample.object != nullptr) return sample;
  }
  if (pool == nullptr && (diverts() || (pressure::endangers(size) && heap->has_supply()))) {
    pool = site_table->pool_for_diverted(site_class(size));
    count(Counter::kDivertedBytes, size);
  }
  if (pool == nullptr || (pool->is_common && Pool::is_for_a_device(alignment)) || !enlist(thread)) return {};
  return thread.heap.allocate(*pool, size, alignment);
}

/// Ruby frees its signal stack and leaves it installed. Once that is closed, any signal would kill the process.
void abandon_signal_stack(const Span& span, const void* freed) {
  const void* given = this_thread.signal_stack;
  const Tracked holder = span_of(given) == &span ? Tracked::in(span, given) : Tracked{};
  stack_t stack{};
  if (!holder || holder.begin() != freed || !sys::call(SYS_sigaltstack, nullptr, &stack) || stack.ss_sp != given)
    return;
  stack.ss_flags = SS_DISABLE;
  sys::call(SYS_sigaltstack, &stack, nullptr);
}

}  // namespace

Allocation route(size_t size, size_t alignment, StackFrame caller, Reason reason, Family family) {
  ThreadState& thread = this_thread;
  const Inside inside;
  if (!inside || !process::is_routing()) {
    if (reason == Reason::kSample) stanch_countdown = environ != nullptr ? Sampler::kLongestInterval : 0;
    start_early_for_mode();
    return {};
  }
  const Draw draw = reason == Reason::kSample ? restart_countdown(thread, size) : Draw();
  if (size > kLargestRequest || alignment > kLargestRequest) return {};

  // Thread slots must pass between threads as they did in training, so they are taken at a thread's first allocation.
  if (thread.thread_slot == ThreadSlot::kNone && (mode_hooks.tracks_objects || !profile::routed_sites.empty()))
    take_thread_slot(thread);
  keeper_thread::prepare_for(size);
  const Allocation result = mode_hooks.tracks_objects ? mode_hooks.allocate(size, alignment, family, caller)
                                                      : place(thread, size, alignment, caller, draw);
  if (draw.ordinary != 0 && options.scripts) scripts::attend(caller);
  // Only an object of ours is seen when it is freed. A site whose objects last soon has no others.
  if (draw.ordinary != 0 && options.scripts && result.object != nullptr)
    scripts::sample_allocation(result.object, draw.ordinary, caller);
  if (draw.ordinary != 0) do_chores(thread);
  keeper_thread::attend();
  keeper_thread::await_room();
  Pause::offer();
  return result;
}

bool must_move(const Span* span, StackFrame caller) {
  if ((span != nullptr && span->use != Span::Use::kHeap) || mode_hooks.tracks_objects) return true;
  const StackTree::Node* node = Routes::is_special(caller) ? profile::tree.match(caller) : nullptr;
  return node == StackTree::unbound() ||
         (node != nullptr && (node->ring != 0 || profile::routed_sites[node->site].is_guarded));
}

bool resize_in_place(Span& span, size_t size, StackFrame caller) {
  if (size > kLargestRequest) return false;
  const size_t before = object_size(span);
  size = usable_size(size);
  if (size == before) return true;
  if (!span.is_large() || size <= kLargestSlot) return false;
  const Inside inside;
  if (!inside || !heap->resize_large(span, size)) return false;
  if (size > before) site_table->note_growth(span, size - before, caller);
  if (options.scripts) scripts::sample_allocation(span.run.range.begin, size, caller);
  keeper_thread::attend();
  return true;
}

bool is_jemallocs(const void* object) {
  return may_be_ours(object) ? heap_range.has_foreign_mappings.load() : jemalloc::may_hold(object);
}

void free_slowly(void* object, Span* span, Family family) {
  using Kind = Incident::Kind;
  using Freeing = ThreadHeap::Freeing;
  if (span == nullptr && (object == nullptr || is_jemallocs(object))) return jemalloc_free(object);
  if (scripts::may_be_sample(object)) scripts::forget(object);
  if (span != nullptr && span->use == Span::Use::kRing) return;
  const Inside inside;
  if (!inside) return;
  const StackFrame caller = StackFrame::calling(__builtin_frame_address(0));
  if (span != nullptr && span->use == Span::Use::kSlabs) {
    abandon_signal_stack(*span, object);
    // Without a mode, only a few objects are tracked, and nothing notes how they were allocated.
    return mode_hooks.tracks_objects ? mode_hooks.free(object, family, caller)
                                     : guard::free(object, Family::kMalloc, caller);
  }
  const Freeing outcome = span != nullptr ? this_thread.heap.free(*span, object) : Freeing::kNoObject;
  if (outcome != Freeing::kDone)
    guard::report(
        {outcome == Freeing::kAlreadyFree ? Kind::kDoubleFree : Kind::kInvalidFree, address_of(object), 0, {}}, caller);
}

}  // namespace stanch
