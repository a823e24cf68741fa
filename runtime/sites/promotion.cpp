// The decisions to promote and demote the sites that call malloc.
#include "base/counters.h"
#include "base/log.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "runtime/sites/site_table.h"

namespace stanch {
namespace {

/// A pool keeps part of a span idle in each thread. So beyond the first few, a site has to earn one of its own.
constexpr size_t kFreeOwnPools = 64;
constexpr uint64_t kEarnsOwnPool = kMiB;

/// The evidence that a stack grows, from the surviving samples of all its sizes.
constexpr uint32_t kLeastSamplesOfStack = 4;
constexpr uint64_t kLeastBytesOfStack = 32 * kKiB;

/// The same for the large blocks that one function asks for, from whichever stack.
constexpr uint32_t kLeastBlocksOfArena = 4;
constexpr uint64_t kLeastBytesOfArena = 4 * kMiB;
/// Large samples that have lasted age from this size on, although their site is not promoted.
constexpr size_t kWorthAging = 512 * kKiB;

// This is large and mostly untouched, so it is kept out of the object, whose construction would touch it. The table's
// lock guards it. A common pool's entry is null.
constinit std::array<Site*, Routes::kCapacity / 2> site_of_cursor_index{};

constinit log::Once say_too_many_sites;

bool suits_common_pool(const Site& site) {
  return site.key.size_class <= size_class(Samples::kLargestShared) && !(site.pool && site.pool->stays_private);
}

}  // namespace

void SiteTable::consider(Site& site, std::span<const Step> steps) {
  const uint32_t samples = site.tally.samples.load(std::memory_order_relaxed);
  const uint64_t bytes = site.tally.bytes.load(std::memory_order_relaxed);
  // Survivors earn a site the right to lose more large samples, or one that leaks rarely would take long to show it.
  if (samples >= 2 && samples < 8 && bytes > site.peak_bytes) site.tally.grace += 64;
  site.peak_bytes = std::max(site.peak_bytes, bytes + bytes / 8);
  if (site.is_promoted() && !site.is_in_common()) return;

  const Duration period = pressure::promotion_period();
  // Past the allowance, what a site takes before its promotion comes out of the reserve.
  const uint64_t flood = pressure::overflows() ? std::min(pressure::reserve() / 32, kMiB) : Growth::flood_for(period);
  const bool grows = site.growth.observe(samples, bytes, now(), period, flood);
  if (grows && (sites_in_own_pools_ < kFreeOwnPools || bytes >= kEarnsOwnPool || !suits_common_pool(site))) {
    promote(site, site.own_pool(), steps);
  } else if (site.is_promoted()) {
    if (samples <= 1 && site.loses_most_samples()) demote(site);
  } else if (suits_common_pool(site) && (grows || has_growing_stack(site))) {
    promote(site, common_pool(site.key.size_class), steps);
  } else if (is_in_growing_arena(site)) {
    promote(site, common_pool(kLargeClass), steps);
  }
}

/// An arena allocator asks for its next block from wherever it runs out, so no one stack need ever show growth.
bool SiteTable::is_in_growing_arena(const Site& site) {
  const auto keeps_blocks = [](const Site& each) {
    return each.key.size_class == kLargeClass && !each.key.is_mapping && each.keeps_most_samples() &&
           !(each.pool && each.pool->stays_private);
  };
  if (process_growth::steps() == 0 || !keeps_blocks(site)) return false;
  const Time settled_by = now() - pressure::promotion_period() / 8;
  uint32_t blocks = 0;
  uint64_t bytes = 0;
  for (const Site& each : sites_) {
    if (each.key.return_addresses[0] != site.key.return_addresses[0] || !keeps_blocks(each) || each.born > settled_by ||
        &each == &site)
      continue;
    blocks += each.tally.samples;
    bytes += each.size();
  }
  return blocks >= kLeastBlocksOfArena && bytes >= kLeastBytesOfArena;
}

/// While the process grows, a stack that keeps what it allocates vouches for each of its sizes from the first sample.
bool SiteTable::has_growing_stack(const Site& site) {
  if (process_growth::steps() == 0 || !site.keeps_most_samples()) return false;
  SiteKey smallest = site.key;
  smallest.size_class = 0;
  uint32_t samples = 0;
  uint64_t bytes = 0;
  Time born = site.born;
  for (auto each = sites_.lower_bound(smallest); each != sites_.end() && each->key.hash == site.key.hash; ++each) {
    if (!each->keeps_most_samples()) continue;
    samples += each->tally.samples;
    bytes += each->tally.bytes;
    born = std::min(born, each->born);
  }
  return samples >= kLeastSamplesOfStack && bytes >= kLeastBytesOfStack &&
         now() - born >= pressure::promotion_period() / 8;
}

Pool* SiteTable::common_pool(SizeClass size_class) {
  Pool*& pool = common_pools_[size_class];
  if (pool == nullptr && (pool = arena::create<Pool>(size_class, false)) != nullptr) pool->is_common = true;
  return pool;
}

Pool* SiteTable::pool_for_diverted(SizeClass size_class) {
  std::atomic<Pool*>& ready = pools_for_diverted_[size_class];
  if (ready.load(std::memory_order_acquire) != nullptr || !mutex_.try_lock()) return ready;
  if (Pool* pool = common_pool(size_class); pool != nullptr && give_cursor_index(*pool, nullptr)) {
    if (!pool->watched) heap->watch(*pool);
    pool->promoted = true;
    ready = pool;
  }
  mutex_.unlock();
  return ready;
}

void SiteTable::promote_for_good(StackFrame caller, size_t size) {
  const Lock lock(mutex_);
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  const SiteKey key = key_of(steps, site_class(size));
  welcome_back(key, steps);
  Site* site = find_or_add(key);
  if (site == nullptr || site->is_unloaded()) return;
  site->stays_promoted = true;
  if (!site->is_promoted() || site->is_in_common()) promote(*site, site->own_pool(), steps);
  describe(*site, caller);
}

bool SiteTable::give_cursor_index(Pool& pool, Site* owner) {
  if (pool.cursor_index != 0) return true;
  if (cursor_indexes_used_ + 1 == site_of_cursor_index.size()) return false;
  pool.cursor_index = static_cast<uint32_t>(++cursor_indexes_used_);
  site_of_cursor_index[pool.cursor_index] = owner;
  return true;
}

bool SiteTable::enrol(Pool& pool) {
  const Lock lock(mutex_);
  return give_cursor_index(pool, nullptr);
}

void SiteTable::promote(Site& site, Pool* pool, std::span<const Step> steps) {
  if (pool == nullptr) return;
  if (!give_cursor_index(*pool, pool->is_common ? nullptr : &site))
    return say_too_many_sites("more than ", cursor_indexes_used_, " sites are growing; the rest are left to jemalloc");
  const bool was_in_common = site.is_in_common();
  if (was_in_common) {
    site.bytes_left_in_common = site.bytes_in_common();
    routes.remove(site);
  }
  begin_route(site, *pool);
  if (!routes.add(site, steps)) return end_route(site);
  if (!was_in_common) count(Counter::kPromotions);
}

void SiteTable::begin_route(Site& site, Pool& pool) {
  if (!pool.is_common || !pool.watched) heap->watch(pool);
  pool.promoted = true;
  sites_in_own_pools_ += pool.is_common ? 0 : 1;
  site.bytes_at_promotion = site.tally.bytes;
  site.was_ever_promoted = true;
  site.route = &pool;
}

void SiteTable::end_route(Site& site) {
  Pool& pool = *site.route.exchange(nullptr);
  if (pool.is_common) return;
  pool.promoted = false;
  --sites_in_own_pools_;
  ++demotions_;
}

void SiteTable::demote(Site& site) {
  if (!site.key.is_mapping && !site.is_unloaded()) routes.remove(site);
  site.growth.note_emptied(site.bytes_at_promotion + (site.is_in_common() ? 0 : site.pool->peak_bytes.load()));
  end_route(site);
  count(Counter::kDemotions);
}

void SiteTable::review_one() {
  if (!mutex_.try_lock()) return;
  next_review_ = cursor_indexes_used_ != 0 ? next_review_ % cursor_indexes_used_ + 1 : 0;
  if (Site* site = next_review_ != 0 ? site_of_cursor_index[next_review_] : nullptr) {
    site->trend.note(site->gross_size(), now());
    if (site->has_emptied() && !site->stays_promoted) demote(*site);
  }
  mutex_.unlock();
}

void SiteTable::review_all() {
  const Time time = now();
  if (time < next_review_of_all_ || !mutex_.try_lock()) return;
  next_review_of_all_ = time + std::max<Duration>(pressure::promotion_period() / 2, 250ms);
  const bool ages_samples = process_growth::is_suspect() || pressure::overflows(pressure::reserve());
  for (Site& site : sites_) {
    if (site.stack) site.trend.note(site.gross_size(), time);
    if (!ages_samples || !site.pool || site.pool->watched || site.key.is_mapping) continue;
    const size_t bytes = site.pool->span_bytes;
    if (std::min(std::exchange(site.bytes_at_last_look, bytes), bytes) < kWorthAging) continue;
    heap->watch(*site.pool);
    site.was_ever_promoted = true;
  }
  mutex_.unlock();
}

}  // namespace stanch
