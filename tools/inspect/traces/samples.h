// What each sample of stanch why says, once debug information and the source have settled what the runtime could not.
#pragma once

#include "tools/inspect/input/trace.h"
#include "tools/inspect/symbols/stacks.h"

namespace stanch::inspect {

/// One step of the way from an object up to a root.
struct Link {
  trace::Root kind{};
  uint64_t stack = 0;  ///< The site of the object, the address of the global, or the frame of the local variable.
  uint64_t size = 0;
  uint64_t offset = 0;
  uint64_t count = 1;  ///< Of objects of that site in a row.
};

/// An object of a cycle, and its pointer to the next.
struct CycleLink {
  uint64_t site = 0;
  uint64_t size = 0;
  uint64_t offset = 0;
  uint64_t store = 0;  ///< 0 if it was not seen.
  uint64_t order = 0;  ///< Of the store.
  bool is_counted = false;
};

struct SampleVerdict {
  bool is_lost = false;
  trace::Loss loss{};
  Frames place{};  ///< Where it was lost, or last used. Empty if that is unknown.
  bool is_early_return = false;
  bool is_unused = false;          ///< It was forgotten without being touched at all.
  bool is_indirect = false;        ///< It went with a lost object.
  uint64_t container = 0;          ///< The site of the object that was freed or lost.
  std::string inlined_maker{};     ///< A function that may or may not have returned the object to `place`.
  std::vector<CycleLink> cycle{};  ///< If every store was seen, the one that closed it comes last.
};

struct SiteEvidence {
  struct Side {
    uint64_t bytes = 0;
    uint64_t blocks = 0;
    std::vector<SampleVerdict> samples;
  };
  Side forgotten;
  Side lost;
  std::vector<Link> chain;
  bool only_grew = false;
  bool was_emptied = false;  ///< At the end. `forgotten` is what it had before.
};

/// By site.
std::map<uint64_t, SiteEvidence> gather_samples(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer);

}  // namespace stanch::inspect
