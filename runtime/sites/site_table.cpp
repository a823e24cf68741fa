#include "runtime/sites/site_table.h"

#include "base/counters.h"
#include "base/pressure.h"
#include "base/process_growth.h"

namespace stanch {
namespace {

constinit Thinning thinning;

/// Samples stay in RAM, so a site that is in a common pool keeps only as many as show its size roughly.
uint64_t least_weight_for(const Site& site) {
  return site.is_in_common() ? std::max<uint64_t>(site.tally.bytes / 8, 64 * class_size(site.key.size_class)) : 0;
}

bool wants_extra_samples(const Site& site) {
  return !site.loses_most_samples() && (site.is_in_common() || site.tally.samples < 32);
}

uint64_t thinning_hash(const SiteKey& key) { return key.hash + key.size_class; }

}  // namespace

SiteKey SiteTable::key_of(std::span<const Step> steps, SizeClass size_class) {
  SiteKey key{0, {}, false, size_class};
  for (size_t depth = 0; depth < steps.size(); ++depth) {
    key.return_addresses[depth] = steps[depth].return_address;
    key.hash = scramble(key.hash + steps[depth].return_address);
  }
  return key;
}

Site* SiteTable::find_or_add(const SiteKey& key) {
  if (const auto found = sites_.find(key); found != sites_.end()) return &*found;
  if (sites_.size() >= discard_at_) discard_idle_sites();
  Site* site = arena::create<Site>(key, ++last_id_);
  if (site != nullptr) sites_.insert(*site);
  return site;
}

void SiteTable::discard_idle_sites() {
  for (auto site = sites_.begin(); site != sites_.end();) {
    const bool holds_spans = site->pool && heap->holds_spans(*site->pool);
    const bool idle = site->tally.samples.load(std::memory_order_acquire) == 0 && !holds_spans &&
                      !site->was_ever_promoted && !site->stays_unpromoted && site->tally.rests_until.load() < now();
    site = idle ? sites_.erase_and_dispose(site, arena::Destroy{}) : std::next(site);
  }
  discard_at_ = std::max(discard_at_, 2 * sites_.size());
}

Allocation SiteTable::place(Site& site, size_t size, size_t alignment, uint64_t weight, StockWait& put_off) {
  if (size <= Samples::kLargestShared) return samples_.allocate_shared(site.key.size_class, site.tally, weight);
  // While the process is young, sites rest together. That spares a short program, and delays no leak by much.
  const Time shared_rest =
      site.tally.samples == 0 ? std::min(Samples::latest_rest(), born_ + pressure::promotion_period() / 8) : Time{};
  const Time own_rest =
      process_growth::steps() != 0 || pressure::is_tight() ? site.tally.rests_until : site.tally.rests_at_ease_until;
  if (now() < std::max(shared_rest, own_rest) || site.own_pool() == nullptr) return {};
  Pool& pool = site.is_in_common() && !Pool::is_for_a_device(alignment) ? *site.route.load() : *site.pool;
  return Samples::allocate_large(pool, size, alignment, site.tally, weight, put_off);
}

Allocation SiteTable::sample(StackFrame caller, size_t size, size_t alignment, Draw draw, Random& random) {
  if (size > Samples::kLargestShared) draw.extra = 0;
  if (draw.ordinary == 0 && draw.extra == 0) return {};
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  const SiteKey key = key_of(steps, site_class(size));
  const uint64_t weight = thinning.weigh(thinning_hash(key), draw, random);
  for (StockWait wait; weight != 0 && mutex_.try_lock();) {
    welcome_back(key, steps);
    Site* site = find_or_add(key);
    if (site != nullptr && site->is_unloaded()) site = nullptr;  // Other code has taken its addresses.
    const Allocation sample =
        site != nullptr ? place(*site, size, alignment, std::max(weight, size), wait) : Allocation{};
    if (sample.object != nullptr) {
      count(Counter::kSamples);
      ++site->samples_taken;
      if (Pool::is_for_a_device(alignment) && site->own_pool() != nullptr) site->pool->note_alignment(alignment);
      consider(*site, steps);
      describe(*site, caller);
      thinning.set(thinning_hash(key), wants_extra_samples(*site), least_weight_for(*site));
    }
    mutex_.unlock();
    if (!heap->await_stock(wait)) return sample;
  }
  return {};
}

void SiteTable::note_growth(Span& first, size_t bytes, StackFrame caller) {
  constexpr unsigned kMostGrowths = 1000;
  if (first.large_note.tally == nullptr || first.large_note.samples >= kMostGrowths || !mutex_.try_lock()) return;
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  if (Site* site = find_or_add(key_of(steps, kLargeClass));
      site != nullptr && !site->is_unloaded() && site->own_pool() != nullptr) {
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
  site.trend.note(site.gross_size(), now());
  if (site.stack || (!site.is_promoted() && site.tally.samples < 2 && site.key.size_class != kLargeClass)) return;
  site.stack.reset(arena::create<DeepStack>());
  if (!site.stack) return;
  std::array<Step, DeepStack::kCapacity> steps;
  for (Walker walker; const Step& step : walker.walk(caller, steps))
    site.stack->push_back(modules.locate(step.return_address));
}

}  // namespace stanch
