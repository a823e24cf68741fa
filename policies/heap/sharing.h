// Ending a span's shared mapping: the same part of the file is mapped privately in its place.
//
// That is one step for the kernel and loses no write, so no thread is stopped. It needs neither the heap's lock nor a
// descriptor, and is safe in a signal handler. The keeper must not be working on those spans: the caller has closed the
// gate, is the keeper, or has just made them.
#pragma once

#include "uffd/run.h"

namespace stanch::sharing {

/// Makes private every span that overlaps `range`. False if the process is out of address space or mappings.
bool make_private(PageRange range);
bool make_all_private();

/// Whether a thread is amid one of these calls, so that another would have to wait.
bool is_busy();

/// Makes every span private, and lets none be shared again. For a host thread; it closes the gate itself.
void bar();

/// For an emptied run, whose mapping is about to be replaced or stocked. Returns whether that is still shared.
bool forget(Run& run);

}  // namespace stanch::sharing
