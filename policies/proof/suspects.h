// Reclaiming: pages that one scan finds lost are suspects, and they go if the next agrees and nothing has touched them.
// For the keeper alone.
#pragma once

#include "base/vector.h"
#include "policies/proof/findings.h"
#include "uffd/referenced.h"

namespace stanch::proof {

class Suspects {
 public:
  /// Takes a finished scan's findings. The next is expected `by` then. It may make `spare_mappings` for a moment.
  void review(const Findings& findings, Time by, size_t spare_mappings);

  [[nodiscard]] uint64_t bytes() const { return bytes_; }

 private:
  struct Suspect {
    Finding finding;
    size_t first_question = 0;

    /// Calls `visit(range)` for each stretch of lost pages.
    template <class Visit>
    void for_each_range(Visit visit) const {
      finding.is_large ? visit(finding.range) : finding.lost_pages.for_each_range(finding.range, visit);
    }
  };

  [[nodiscard]] Vector<Suspect> lost_twice(const Findings& findings) const;
  static void weigh_touches(std::span<const Suspect> suspects, std::span<const referenced::Question> questions);
  static void reclaim_untouched(const Suspect& suspect, std::span<const referenced::Question> questions);

  Vector<Suspect> suspects_;  ///< In address order.
  uint64_t bytes_ = 0;
};

}  // namespace stanch::proof
