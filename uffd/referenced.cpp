#include "uffd/referenced.h"

#include <algorithm>

#include "base/kernel/proc.h"
#include "base/vector.h"
#include "uffd/gate.h"

namespace stanch::referenced {
namespace {

using Answer = Question::Answer;

/// A host that forks waits for one batch.
constexpr size_t kMostRows = 4096;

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

/// Neighbours become one mapping, and so get one answer. An earlier answer stands unless this gives a new one.
bool ask_together(std::span<Question* const> questions) {
  Vector<Answer> answers;
  if (!answers.resize(questions.size())) return false;
  std::ranges::fill(answers, Answer::kUntouched);
  const gate::Pass pass;
  if (!pass) return false;
  for_each_row(questions, [](PageRange row) { sys::advise(row, MADV_DONTDUMP); });

  PageRange mapping;
  bool is_forked = false;
  const auto read_line = [&](std::string_view line) {
    if (proc::is_smaps_heading(line)) mapping = proc::MapsLine(line).range;
    const std::string_view label = take_until(line, ':');
    if (label == "Shared_Dirty") is_forked = leading_number(trim(line)) != 0;
    if (label != "Referenced" || leading_number(trim(line)) == 0) return;
    const bool is_slight = leading_number(trim(line)) == kPageSize / kKiB && mapping.size > kBlockSize / 2;
    const auto first =
        std::ranges::upper_bound(questions, mapping.begin, {}, [](Question* each) { return each->range.end(); });
    for (auto index = static_cast<size_t>(first - questions.begin());
         index < questions.size() && questions[index]->range.overlaps(mapping); ++index)
      answers[index] = is_forked ? Answer::kUnknown : is_slight ? Answer::kBrushed : Answer::kTouched;
  };
  const bool is_read =
      proc::for_each_smaps_line("/proc/thread-self/smaps", read_line, address_of(questions.back()->range.end()));

  for_each_row(questions, [](PageRange row) { sys::advise(row, MADV_DODUMP); });
  for (size_t index = 0; is_read && index < questions.size(); ++index) {
    if (answers[index] != Answer::kUnknown) questions[index]->answer = answers[index];
  }
  return is_read;
}

/// Each reading of smaps walks all of the process's page tables, so it serves as many rows as can be mappings at once.
bool ask_in_batches(std::span<Question* const> questions, size_t most_rows) {
  while (!questions.empty()) {
    size_t count = 1;
    for (size_t rows = 1; count < questions.size(); ++count) {
      if (questions[count]->range.begin != questions[count - 1]->range.end() && ++rows > most_rows) break;
    }
    if (!ask_together(questions.first(count))) return false;
    questions = questions.subspan(count);
  }
  return true;
}

}  // namespace

void clear(PageRange range) { sys::advise(range, MADV_COLD); }

void ask(std::span<Question> questions, size_t spare_mappings) {
  const size_t most_rows = std::min(spare_mappings / 2, kMostRows);
  if (most_rows == 0) return;
  Vector<Question*> all;
  for (Question& question : questions) all.push_back(&question);
  if (all.failed() || !ask_in_batches(all, most_rows)) {
    // A touch among the unanswered would have spared the others of its site.
    for (Question& question : questions) {
      if (question.answer == Answer::kUntouched) question.answer = Answer::kUnknown;
    }
    return;
  }

  // Those that may have been blamed for a neighbour are asked about again, every other one at a time.
  std::array<Vector<Question*>, 2> apart;
  for (size_t index = 0; index < questions.size(); ++index) {
    const bool has_neighbour =
        (index != 0 && questions[index - 1].range.end() == questions[index].range.begin) ||
        (index + 1 < questions.size() && questions[index].range.end() == questions[index + 1].range.begin);
    if (has_neighbour && questions[index].answer != Answer::kUntouched) apart[index % 2].push_back(&questions[index]);
  }
  for (const Vector<Question*>& half : apart) ask_in_batches(half, most_rows);
}

}  // namespace stanch::referenced
