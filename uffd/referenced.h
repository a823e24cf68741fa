// Whether pages have been touched, reads included, with no privilege and nothing that the host could notice.
//
// MADV_COLD clears the processor's accessed bits, and smaps adds them up again, though only for a whole mapping. So
// each range in question is made a mapping of its own for a moment, by advice that matters only to a core dump.
#pragma once

#include <span>

#include "base/pages.h"

namespace stanch::referenced {

struct Question {
  enum class Answer : uint8_t {
    kUnknown,  ///< Also for pages that a forked process shares, whose bits cannot be cleared.
    kUntouched,
    kBrushed,  ///< One page among many, as by a profiler that follows a register.
    kTouched,
  };
  PageRange range;
  Answer answer = Answer::kUnknown;
};

/// Starts afresh. No snapshot may be running.
void clear(PageRange range);

/// Answers for ranges of plain memory, which are in address order. It may make `spare_mappings` for a moment. For the
/// keeper.
void ask(std::span<Question> questions, size_t spare_mappings);

}  // namespace stanch::referenced
