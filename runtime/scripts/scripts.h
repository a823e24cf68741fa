// RUNTIME_SCRIPTS: which lines of a script keep memory, in the interpreter's own objects or through malloc.
#pragma once

#include "base/options.h"
#include "runtime/scripts/ledger.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::scripts {

/// For start-up, if the option is on.
void begin();

/// These two are for a thread that is inside the runtime, if the option is on. The first finds the interpreter by its
/// calls to malloc and mmap. In the second, an object from our heap stands for `bytes`.
void attend(StackFrame caller);
void sample_allocation(const void* object, uint64_t bytes, StackFrame caller);

/// Whether forget() is due when `object` is freed.
inline bool may_be_sample(const void* object) { return options.scripts && samples.may_hold(object); }
void forget(const void* object);

/// The host is about to unmap these pages.
void before_unmapping(PageRange range);
/// The host is about to unload a library, which may be the interpreter.
void before_unloading();

void before_new_thread();

/// Adds a report's member "script", if an interpreter has been found.
void write(JsonWriter& json);

}  // namespace stanch::scripts
