// Containers that only grow, and that a destructor empties at the end. The final scan would find nothing of them, so
// what holds each is looked up as it begins to empty. tracked_mutex is held, unless it says otherwise.
#pragma once

#include "policies/development/tracing/site_growth.h"
#include "runtime/development/tracing/chains.h"

namespace stanch::why::teardown {

void start();

/// The count of allocations.
uint64_t time();
void allocated(StackId site, size_t size);
void freed(StackId site, size_t size);
/// Indexed by StackId.
std::span<const SiteGrowth> sites();

/// Whether a scan should come before the site's next free.
bool wants_scan(StackId site);
/// The scan's work, for its snapshot. `caller` is that of free.
void note_chains(const leaks::Objects& objects, StackFrame caller);
void note_scan_time(Duration time);

/// What held the site's objects at such a scan, or null.
const Chain* chain_of(StackId site);

}  // namespace stanch::why::teardown
