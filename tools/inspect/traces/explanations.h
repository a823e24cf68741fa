// What the samples of stanch why agree on.
#pragma once

#include "tools/inspect/traces/samples.h"

namespace stanch::inspect {

struct Explanation : SampleVerdict {
  std::vector<Link> chain{};
  bool was_emptied = false;
  double bytes = 0;
  double blocks = 0;
  double indirect_bytes = 0;  ///< Of those, the ones that went with a lost object.
  uint64_t agreeing = 0;
  uint64_t samples = 0;           ///< All of its sites' that are lost, or else all that are forgotten.
  std::vector<uint64_t> sites{};  ///< Largest first.
  /// Every statement that those samples name, with how many do. The likeliest comes first.
  std::vector<std::pair<std::string, uint64_t>> candidates{};
};

/// Equal ones are merged. Lost come before forgotten, and then the largest first.
std::vector<Explanation> explain(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer);

}  // namespace stanch::inspect
