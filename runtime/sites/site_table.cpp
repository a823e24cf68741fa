#include "runtime/sites/site_table.h"

#include "base/counters.h"
#include "base/log.h"
#include "base/pressure.h"

namespace stanch {
namespace {

// This is large and mostly untouched, so it is kept out of the object, whose construction would touch it. The table's
// lock guards it.
constinit std::array<Site*, Routes::kCapacity / 2> site_of_cursor_index{};

constinit log::Once say_too_many_sites;

Pool* pool_of(Site& site) {
  if (site.pool) return site.pool.get();
  site.pool.reset(arena::create<Pool>(site.key.size_class, false));
  if (site.pool) site.pool->site_id = site.id;
  return site.pool.get();
}

SiteKey key_of(std::span<const Step> steps, SizeClass size_class) {
  SiteKey key{size_class, {}, size_class};
  for (size_t depth = 0; depth < steps.size(); ++depth) {
    key.return_addresses[depth] = steps[depth].return_address;
    key.hash = scramble(key.hash + steps[depth].return_address);
  }
  return key;
}

}  // namespace

Site* SiteTable::find_or_add(std::span<const Step> steps, SizeClass size_class) {
  const SiteKey key = key_of(steps, size_class);
  if (const auto found = sites_.find(key); found != sites_.end()) return &*found;
  if (sites_.size() >= discard_at_) discard_idle_sites();
  Site* site = arena::create<Site>(key, ++last_id_);
  if (site != nullptr) sites_.insert(*site);
  return site;
}

void SiteTable::discard_idle_sites() {
  for (auto site = sites_.begin(); site != sites_.end();) {
    const bool holds_spans = site->pool && (site->pool->cursor_index != 0 || heap->holds_spans(*site->pool));
    const bool idle = site->tally.samples.load(std::memory_order_acquire) == 0 && !holds_spans &&
                      site->tally.rests_until.load() < now();
    site = idle ? sites_.erase_and_dispose(site, arena::Destroy{}) : std::next(site);
  }
  discard_at_ = std::max(discard_at_, 2 * sites_.size());
}

Allocation SiteTable::place(Site& site, size_t size, size_t alignment, uint64_t weight) {
  if (size <= Samples::kLargestShared) return samples_.allocate_shared(site.key.size_class, site.tally, weight);
  // While the process is young, sites rest together. That spares a short program, and delays no leak by much.
  const Time shared_rest =
      site.tally.samples == 0 ? std::min(Samples::latest_rest(), born_ + pressure::promotion_period() / 8) : Time{};
  if (now() < std::max(shared_rest, site.tally.rests_until.load(std::memory_order_relaxed)) || pool_of(site) == nullptr)
    return {};
  return Samples::allocate_large(*site.pool, size, alignment, site.tally, weight);
}

Allocation SiteTable::sample(StackFrame caller, size_t size, size_t alignment, uint64_t weight) {
  if (!mutex_.try_lock()) return {};
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  Site* site = find_or_add(steps, site_class(size));
  const Allocation sample = site != nullptr ? place(*site, size, alignment, weight) : Allocation{};
  if (sample.object != nullptr) {
    count(Counter::kSamples);
    describe(*site, caller);
    consider(*site, steps);
  }
  mutex_.unlock();
  return sample;
}

void SiteTable::note_growth(Span& first, size_t bytes, StackFrame caller) {
  constexpr unsigned kMostGrowths = 1000;
  if (first.large_note.tally == nullptr || first.large_note.samples >= kMostGrowths || !mutex_.try_lock()) return;
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  if (Site* site = find_or_add(steps, kLargeClass); site != nullptr && pool_of(*site) != nullptr) {
    // The object belongs to the site that last made it grow.
    if (first.large_note.tally != &site->tally) {
      heap->reassign_large(first, *site->pool);
      first.large_note.withdraw();
      first.large_note.tally = &site->tally;
      bytes = first.object_size;
    }
    first.large_note.add(bytes);
    describe(*site, caller);
    consider(*site, steps);
  }
  mutex_.unlock();
}

void SiteTable::describe(Site& site, StackFrame caller) {
  site.trend.note(site.size(), now());
  if (site.stack || (!site.is_promoted() && site.tally.samples < 2 && site.key.size_class != kLargeClass)) return;
  site.stack.reset(arena::create<DeepStack>());
  if (!site.stack) return;
  std::array<Step, DeepStack::kCapacity> steps;
  for (const Step& step : Walker().walk(caller, steps)) site.stack->push_back(modules.locate(step.return_address));
}

void SiteTable::consider(Site& site, std::span<const Step> steps) {
  const uint32_t samples = site.tally.samples.load(std::memory_order_relaxed);
  const uint64_t bytes = site.tally.bytes.load(std::memory_order_relaxed);
  // Survivors earn a site the right to lose more large samples, or one that leaks rarely would take long to show it.
  if (samples >= 2 && samples < 8 && bytes > site.peak_bytes) site.tally.grace += 64;
  site.peak_bytes = std::max(site.peak_bytes, bytes + bytes / 8);
  if (!site.is_promoted() && site.growth.observe(samples, bytes, now(), pressure::promotion_period()))
    promote(site, steps);
}

void SiteTable::promote_for_good(StackFrame caller, size_t size) {
  const Lock lock(mutex_);
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  Site* site = find_or_add(steps, site_class(size));
  if (site == nullptr) return;
  site->stays_promoted = true;
  if (!site->is_promoted()) promote(*site, steps);
  describe(*site, caller);
}

void SiteTable::promote(Site& site, std::span<const Step> steps) {
  Pool* pool = pool_of(site);
  if (pool == nullptr) return;
  if (pool->cursor_index == 0) {
    if (cursor_indexes_used_ + 1 == site_of_cursor_index.size()) {
      return say_too_many_sites("more than ", cursor_indexes_used_,
                                " sites are growing; the rest are left to jemalloc");
    }
    pool->cursor_index = static_cast<uint32_t>(++cursor_indexes_used_);
    site_of_cursor_index[pool->cursor_index] = &site;
  }
  heap->watch(*pool);
  site.bytes_at_promotion = site.tally.bytes;
  pool->promoted = true;
  if (routes.add(site, steps)) {
    count(Counter::kPromotions);
  } else {
    pool->promoted = false;
  }
}

void SiteTable::demote(Site& site) {
  routes.remove(site);
  site.pool->promoted = false;
  site.growth.note_emptied(site.bytes_at_promotion + site.pool->peak_bytes);
  ++demotions_;
  count(Counter::kDemotions);
}

void SiteTable::review_one() {
  if (!mutex_.try_lock()) return;
  if (cursor_indexes_used_ != 0) {
    next_review_ = next_review_ % cursor_indexes_used_ + 1;
    Site& site = *site_of_cursor_index[next_review_];
    site.trend.note(site.size(), now());
    const bool samples_gone = site.tally.bytes.load(std::memory_order_relaxed) <= site.bytes_at_promotion / 4;
    if (site.is_promoted() && !site.stays_promoted && samples_gone && site.pool->has_emptied) demote(site);
  }
  mutex_.unlock();
}

void SiteTable::forget_unloaded_code() {
  const Lock lock(mutex_);
  rule_cache.forget();
  modules.doubt_all();
  for (Site* site : std::span(site_of_cursor_index).subspan(1, cursor_indexes_used_)) {
    for (size_t depth = 0; depth < kSiteDepth && site->key.return_addresses[depth] != 0; ++depth) {
      if (find_frame_rule(site->key.return_addresses[depth]).base != FrameRule::Base::kNotCode) continue;
      if (site->is_promoted()) {
        demote(*site);
        site->growth = {};
      }
      routes.mark_for_erasure(*site, depth);
      break;
    }
  }
  routes.sweep_erased();
}

}  // namespace stanch
