// What the samples of stanch why agree on.
#pragma once

#include "tools/inspect/input/trace.h"
#include "tools/inspect/symbols/stacks.h"

namespace stanch::inspect {

/// One step of the way from an object up to a root.
struct Link {
  trace::Root kind{};
  uint64_t stack = 0;  ///< The site of the object, or the address of the global.
  uint64_t size = 0;
  uint64_t offset = 0;
  uint64_t count = 1;  ///< Of objects of that site in a row.
};

struct Explanation {
  bool is_lost = false;
  trace::Loss loss{};
  uint64_t place = 0;      ///< Where it was lost, or last used. 0 if that is unknown.
  bool is_unused = false;  ///< It was forgotten without being touched at all.
  uint64_t container = 0;  ///< The site of the object that was freed.
  std::vector<Link> chain{};

  double bytes = 0;
  double blocks = 0;
  double indirect_bytes = 0;  ///< Of those, the ones that went with a lost object.
  uint64_t agreeing = 0;
  uint64_t samples = 0;           ///< All of its sites' that are lost, or else all that are forgotten.
  std::vector<uint64_t> sites{};  ///< Largest first.
};

/// Equal ones are merged. Lost come before forgotten, and then the largest first.
std::vector<Explanation> explain(const Trace& trace, StackPrinter& stacks);

}  // namespace stanch::inspect
