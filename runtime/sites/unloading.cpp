// Sites whose code is unloaded, and loaded again: at the same address or another, they go on where they left off.
#include <dlfcn.h>

#include "base/libc.h"
#include "runtime/sites/site_table.h"

namespace stanch {
namespace {

bool is_loaded(uintptr_t return_address) {
  dl_find_object found;
  return libc::find_object(pointer_at(return_address - 1), found);
}

/// The first of the key's frames whose module has gone.
std::optional<size_t> unloaded_depth(const Site& site) {
  for (size_t depth = 0; depth < kSiteDepth && site.key.return_addresses[depth] != 0; ++depth) {
    const bool had_no_module = site.stack && depth < site.stack->size() && (*site.stack)[depth].module() == nullptr;
    if (!had_no_module && !is_loaded(site.key.return_addresses[depth])) return depth;
  }
  return std::nullopt;
}

bool is_same_code(CodeAddress before, CodeAddress after) {
  const Module* old = before.module();
  const Module* loaded = after.module();
  if (before.offset != after.offset || old == nullptr || loaded == nullptr) return false;
  return old->identity.view() == loaded->identity.view() && old->name.view() == loaded->name.view();
}

/// A module is loaded at the start of a page, so the low bits of its addresses are always the same.
bool may_be_same_site(const SiteKey& before, const SiteKey& after) {
  const auto within_page = [](uintptr_t address) { return address % kPageSize; };
  return before.size_class == after.size_class &&
         std::ranges::equal(before.return_addresses, after.return_addresses, {}, within_page, within_page);
}

}  // namespace

void SiteTable::forget_unloaded_code() {
  const Lock lock(mutex_);
  rule_cache.forget();
  modules.doubt_all();
  for (Site& site : sites_) {
    const bool is_of_interest = (site.was_ever_promoted || site.stack) && !site.is_unloaded();
    const std::optional<size_t> depth = is_of_interest ? unloaded_depth(site) : std::nullopt;
    if (!depth) continue;
    const bool can_return = site.stack && !site.key.is_mapping;
    if (site.is_promoted() && !can_return) demote(site);
    if (site.key.is_mapping) continue;
    if (site.is_promoted()) routes.remove(site);
    if (site.was_ever_promoted) routes.mark_for_erasure(site, *depth);
    if (!can_return) continue;
    unloaded_.push_back(site);
    unloaded_callers_[site.key.return_addresses[0] % kPageSize] = true;
    if (site.is_promoted()) awaits_code_ = true;
  }
  routes.sweep_erased();
}

Site* SiteTable::welcome_back(const SiteKey& key, std::span<const Step> steps) {
  if (!unloaded_callers_[key.return_addresses[0] % kPageSize]) return nullptr;
  const auto found = std::ranges::find_if(unloaded_, [&](const Site& site) {
    return may_be_same_site(site.key, key) && site.stack->size() >= steps.size() &&
           std::ranges::equal(std::span(site.stack->begin(), steps.size()), steps, is_same_code, {},
                              [](const Step& step) { return modules.locate(step.return_address); });
  });
  if (found == unloaded_.end()) return nullptr;
  Site& site = *found;
  if (const auto holder = sites_.find(key); holder != sites_.end() && &*holder != &site) return nullptr;
  site.unloaded_hook.unlink();
  sites_.erase(sites_.iterator_to(site));
  site.key = key;
  sites_.insert(site);
  if (site.is_promoted() && !routes.add(site, steps)) end_route(site);
  awaits_code_ = std::ranges::any_of(unloaded_, &Site::is_promoted);
  return &site;
}

Pool* SiteTable::pool_after_reload(StackFrame caller, size_t size) {
  if (!unloaded_callers_[caller.return_address() % kPageSize] || !mutex_.try_lock()) return nullptr;
  Steps storage;
  const std::span<const Step> steps = Walker().walk(caller, storage);
  const Site* site = welcome_back(key_of(steps, site_class(size)), steps);
  Pool* pool = site != nullptr ? site->route.load() : nullptr;
  mutex_.unlock();
  return pool;
}

}  // namespace stanch
