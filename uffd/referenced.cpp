#include "uffd/referenced.h"

#include <algorithm>

#include "base/kernel/proc.h"
#include "base/vector.h"

namespace stanch::referenced {
namespace {

using Answer = Question::Answer;

/// Calls `visit(range)` for each row of neighbours.
template <class Visit>
void for_each_row(std::span<Question* const> questions, Visit visit) {
  for (size_t index = 0; index < questions.size();) {
    PageRange row = questions[index++]->range;
    for (; index < questions.size() && questions[index]->range.begin == row.end(); ++index)
      row.size += questions[index]->range.size;
    visit(row);
  }
}

/// Neighbours become one mapping, and so get one answer.
void ask_together(std::span<Question* const> questions) {
  if (questions.empty()) return;
  for_each_row(questions, [](PageRange row) { sys::advise(row, MADV_DONTDUMP); });
  for (Question* question : questions) question->answer = Answer::kUntouched;

  PageRange mapping;
  bool is_forked = false;
  const bool is_read = proc::for_each_line("/proc/thread-self/smaps", [&](std::string_view line) {
    if (line.find('-') < line.find(' ')) mapping = proc::MapsLine(line).range;
    const std::string_view label = take_until(line, ':');
    if (label == "Shared_Dirty") is_forked = leading_number(trim(line)) != 0;
    if (label != "Referenced" || leading_number(trim(line)) == 0) return;
    const bool is_slight = leading_number(trim(line)) == kPageSize / kKiB && mapping.size > kBlockSize / 2;
    const auto first =
        std::ranges::upper_bound(questions, mapping.begin, {}, [](Question* each) { return each->range.end(); });
    for (auto each = first; each != questions.end() && (*each)->range.overlaps(mapping); ++each)
      (*each)->answer = is_forked ? Answer::kUnknown : is_slight ? Answer::kBrushed : Answer::kTouched;
  });

  for_each_row(questions, [](PageRange row) { sys::advise(row, MADV_DODUMP); });
  for (Question* question : is_read ? questions.first(0) : questions) question->answer = Answer::kUnknown;
}

}  // namespace

void clear(PageRange range) { sys::advise(range, MADV_COLD); }

void ask(std::span<Question> questions, const gate::Pass& pass) {
  if (!pass) return;
  Vector<Question*> all;
  for (Question& question : questions) all.push_back(&question);
  ask_together(all);

  // Those that may have been blamed for a neighbour are asked about again, every other one at a time.
  std::array<Vector<Question*>, 2> apart;
  for (size_t index = 0; index < questions.size(); ++index) {
    const bool has_neighbour =
        (index != 0 && questions[index - 1].range.end() == questions[index].range.begin) ||
        (index + 1 < questions.size() && questions[index].range.end() == questions[index + 1].range.begin);
    if (has_neighbour && questions[index].answer != Answer::kUntouched) apart[index % 2].push_back(&questions[index]);
  }
  for (const Vector<Question*>& half : apart) ask_together(half);
}

}  // namespace stanch::referenced
