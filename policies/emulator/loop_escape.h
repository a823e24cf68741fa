// Escaping the walk of a list that has become circular.
//
// The thread's next instructions are rehearsed. It escapes only if they repeat for ever by proof, follow a chain of
// pointers, and could not be waiting for somebody else. Then one link is read as the list's end, so the loop leaves by
// its own test. For one thread at a time, with every signal blocked.
#pragma once

#include <ucontext.h>
#include <optional>

#include "policies/guard/incident.h"

namespace stanch::oblivious {

/// Who else could change what a loop reads.
struct Company {
  bool has_threads = true;
  bool has_event_handlers = true;  ///< For timers, I/O, children and the like.
  bool has_any_handlers = true;
};

/// It needs the whole emulator. It rehearses up to `most_moves`. If it returns an incident, the registers are just past
/// the altered load.
std::optional<Incident> escape_loop(mcontext_t& context, Company (*company)(), size_t most_moves);

}  // namespace stanch::oblivious
