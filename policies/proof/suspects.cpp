#include "policies/proof/suspects.h"

#include "base/log.h"
#include "policies/heap/heap.h"

namespace stanch::proof {
namespace {

using referenced::Question;

constinit log::Once say_hidden_pointers;

}  // namespace

Vector<Suspects::Suspect> Suspects::lost_twice(const Findings& findings) const {
  Vector<Suspect> both;
  const Suspect* earlier = suspects_.begin();
  findings.for_each([&](const Finding& finding) {
    while (earlier != suspects_.end() && earlier->finding.span.address < finding.span.address) ++earlier;
    if (earlier == suspects_.end() || earlier->finding.span != finding.span || !heap->is_still_suspect(finding.span))
      return;
    Suspect suspect{finding};
    suspect.finding.lost_pages = finding.lost_pages & earlier->finding.lost_pages;
    if (!suspect.finding.lost_pages.empty()) both.push_back(suspect);
  });
  return both;
}

/// A touch of what nothing points to shows a pointer that no scan can see, and its site is likely to have more.
void Suspects::weigh_touches(std::span<const Suspect> suspects, std::span<const Question> questions) {
  for (const Suspect& suspect : suspects)
    suspect.finding.pool->losses.examined_bytes = suspect.finding.pool->losses.used_bytes = 0;
  for (const Suspect& suspect : suspects) {
    Losses& losses = suspect.finding.pool->losses;
    size_t index = suspect.first_question;
    suspect.for_each_range([&](PageRange range) {
      losses.examined_bytes += range.size;
      losses.used_bytes += questions[index++].answer == Question::Answer::kTouched ? range.size : 0;
    });
  }
  for (const Suspect& suspect : suspects) {
    Losses& losses = suspect.finding.pool->losses;
    const uint64_t examined = std::exchange(losses.examined_bytes, 0);
    if (examined == 0) continue;
    losses.strikes = losses.used_bytes * 2 >= examined ? losses.strikes + 1 : 0;
    if (losses.used_bytes * 8 < examined) losses.used_bytes = 0;
    if (losses.strikes < 2 || std::exchange(losses.hides_pointers, true)) continue;
    say_hidden_pointers("the program touches objects that nothing points to, so it hides pointers; nothing more is ",
                        "reclaimed from their site. Consider RUNTIME_RECLAIM=off");
  }
}

void Suspects::reclaim_untouched(const Suspect& suspect, std::span<const Question> questions) {
  const Finding& finding = suspect.finding;
  PageSet pages;
  size_t index = suspect.first_question;
  suspect.for_each_range([&](PageRange range) {
    if (questions[index++].answer != Question::Answer::kUntouched || finding.pool->losses.used_bytes != 0)
      return count(Counter::kSparedBytes, range.size);
    pages.insert(static_cast<size_t>(range.begin - finding.range.begin) / kPageSize,
                 std::min(range.pages(), kChunkPages));
  });
  if (!pages.empty()) heap->reclaim(finding.span, pages);
}

void Suspects::review(const Findings& findings, Time by, size_t spare_mappings) {
  Vector<Suspect> accused = lost_twice(findings);
  Vector<Question> questions;
  for (Suspect& suspect : accused) {
    suspect.first_question = questions.size();
    suspect.for_each_range([&](PageRange range) { questions.push_back({range}); });
  }
  if (!questions.failed()) {
    referenced::ask(questions, spare_mappings);
    weigh_touches(accused, questions);
    for (const Suspect& suspect : accused) reclaim_untouched(suspect, questions);
  }

  suspects_.clear();
  bytes_ = 0;
  findings.for_each([&](const Finding& finding) {
    if (finding.pool->losses.is_cyclic || finding.pool->losses.hides_pointers || !heap->suspect(finding.span, by))
      return;
    if (!suspects_.push_back({finding})) return;
    suspects_.back().for_each_range([&](PageRange range) {
      referenced::clear(range);
      bytes_ += range.size;
    });
  });
}

}  // namespace stanch::proof
