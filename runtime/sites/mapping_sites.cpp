// The decisions to promote and demote the sites that map memory for themselves, as interpreters do.
//
// Such a site is the call to mmap and its size. Its callers would only split the evidence: an interpreter asks for a
// new arena from wherever it happens to run out.
#include "base/counters.h"
#include "base/pressure.h"
#include "runtime/sites/bare_calls.h"
#include "runtime/sites/site_table.h"
#include "runtime/stacks/modules.h"

namespace stanch {
namespace {

/// Every interpreter grows while it starts, and its heap is hotter than a leak. So where there is RAM to spare, a site
/// must grow for a whole period, as against an eighth for malloc's.
constexpr int kPatience = 8;
constexpr uint64_t kLeastBytes = 4 * kMiB;

uint64_t flood() {
  const MemoryLimit memory = pressure::last_reading();
  return memory.limit != 0 ? std::max(memory.headroom_without_cache / 8, kLeastBytes) : UINT64_MAX / 4;
}

SiteKey key_of_mapping(StackFrame caller, size_t size) {
  return {scramble(~caller.return_address()), {caller.return_address()}, true, size_class(size)};
}

/// Spans that the host has partly unmapped or protected stay in RAM, so they are only a cost.
bool spoils_its_spans(const Pool& pool) { return pool.exempt_bytes > std::max(pool.span_bytes / 2, 8 * kMiB); }

void note_callers(Site& site, StackFrame caller) {
  if (site.has_many_callers) return;
  std::array<Step, 2 * kSiteDepth> steps;
  uint64_t hash = 0;
  for (Walker walker; const Step& step : walker.walk(caller, steps)) hash = scramble(hash + step.return_address);
  site.has_many_callers = site.callers_hash != 0 && site.callers_hash != hash;
  site.callers_hash = hash;
}

bool lock_briefly(Mutex& mutex) STANCH_LOCKING(try_acquire_capability(true, mutex)) {
  for (int spin = 0; spin < 2000; ++spin, cpu::relax()) {
    if (!mutex.is_locked() && mutex.try_lock()) return true;
  }
  return false;
}

}  // namespace

Pool* SiteTable::pool_for_mapping(StackFrame caller, size_t size) {
  if (!lock_briefly(mutex_)) return nullptr;
  const auto found = sites_.find(key_of_mapping(caller, size));
  Site* site = found != sites_.end() ? &*found : nullptr;
  // Past the allowance there is no room to wait for evidence.
  const bool is_urgent = pressure::diverts() || pressure::endangers(size);
  if (site == nullptr && is_urgent) site = find_or_add(key_of_mapping(caller, size));
  if (site != nullptr && !site->is_promoted() && !site->stays_unpromoted &&
      (is_urgent || (pressure::overflows() && site->tally.samples != 0)))
    promote_mapping(*site, caller);
  Pool* pool = site != nullptr ? site->route.load() : nullptr;
  if (pool != nullptr) {
    site->trend.note(site->size(), now());
    note_callers(*site, caller);
    site->stays_unpromoted = site->stays_unpromoted || spoils_its_spans(*pool) || is_in_purging_module(*site);
    if (site->stays_unpromoted || (site->has_emptied() && !pressure::overflows(size))) demote(*site);
    pool = site->route;
  }
  mutex_.unlock();
  return pool;
}

void SiteTable::note_mapping(StackFrame caller, PageRange range) {
  Mutex::block_signals_from_now_on();
  if (!lock_briefly(mutex_)) return;
  Site* site = find_or_add(key_of_mapping(caller, range.size));
  if (site != nullptr && !site->stays_unpromoted && !site->is_promoted() && kernel_mappings_.add(*site, range)) {
    const uint64_t bytes = site->tally.bytes;
    const Duration period = kPatience * pressure::promotion_period();
    if (site->growth.observe(site->tally.samples, bytes, now(), period, flood()) && bytes >= kLeastBytes)
      promote_mapping(*site, caller);
  }
  mutex_.unlock();
}

void SiteTable::promote_mapping(Site& site, StackFrame caller) {
  site.stays_unpromoted = is_in_purging_module(site) || makes_bare_memory_calls(caller.return_address());
  if (site.stays_unpromoted || site.own_pool() == nullptr) return;
  begin_route(site, *site.pool);
  describe(site, caller);
  count(Counter::kPromotions);
}

void SiteTable::note_unmapping(PageRange range) {
  if (kernel_mappings_.empty() || !lock_briefly(mutex_)) return;
  kernel_mappings_.remove(range);
  mutex_.unlock();
}

bool SiteTable::is_in_purging_module(const Site& site) {
  const std::optional<ElfImage> module =
      purging_modules_.empty() ? std::nullopt : image_holding(site.key.return_addresses[0]);
  return module && std::ranges::count(purging_modules_, module->bias()) != 0;
}

void SiteTable::note_managed_pages(PageRange range, Management how) {
  const Span* span = span_of(range.begin);
  const bool is_first_in_span = span != nullptr && span->mapped != nullptr && !span->run.exempt;
  if ((kernel_mappings_.empty() && !is_first_in_span) || !lock_briefly(mutex_)) return;
  Site* site = kernel_mappings_.site_in(range);
  if (site == nullptr && is_first_in_span && how == Management::kPurges) {
    const auto owner = std::ranges::find(sites_, span->pool->site_id, &Site::id);
    site = owner != sites_.end() ? &*owner : nullptr;
  }
  if (site != nullptr) site->stays_unpromoted = true;
  if (site != nullptr && how == Management::kPurges && !purging_modules_.full() && !is_in_purging_module(*site)) {
    if (const std::optional<ElfImage> module = image_holding(site->key.return_addresses[0]))
      purging_modules_.push_back(module->bias());
  }
  mutex_.unlock();
}

}  // namespace stanch
