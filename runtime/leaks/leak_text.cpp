#include "runtime/leaks/leak_text.h"

#include "base/log.h"
#include "base/options.h"
#include "runtime/errors/errors.h"
#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"
#include "runtime/stacks/suppressions.h"

namespace stanch::leaks {
namespace {

constexpr size_t kMostShown = 100;

struct Kind {
  std::string_view words;
  Suppressions::Kind suppressed_as;
};
/// Indexed by Reach.
constexpr std::array<Kind, 4> kKinds{{{"definitely lost", Suppressions::kDefiniteLeak},
                                      {"indirectly lost", Suppressions::kIndirectLeak},
                                      {"possibly lost", Suppressions::kPossibleLeak},
                                      {"still reachable", {}}}};

struct LossRecord {
  StackId stack;
  Reach reach;
  Amount amount;

  [[nodiscard]] const Kind& kind() const { return kKinds[static_cast<size_t>(reach)]; }
};

Line in_words(Amount amount) { return Line(amount.bytes, " bytes in ", amount.blocks, " blocks"); }

void add_error_summary(Passage& text, uint64_t losses, uint64_t suppressed_losses) {
  const errors::Summary misuses = errors::summary();
  text.line("ERROR SUMMARY: ", misuses.errors + losses, " errors from ", misuses.places + losses,
            " contexts (suppressed: ", misuses.suppressed + suppressed_losses, ')');
}

}  // namespace

void log_error_summary(int process_id) {
  Passage text(process_id);
  add_error_summary(text, 0, 0);
  if (!options.quiet) log::write_passage(text.view());
}

void log_leaks(const Marked& marked, Scan::Outcome& outcome) {
  SiteTotals totals{};
  Vector<LossRecord> records;
  for (uint32_t site = 0; site < marked.sites.size(); ++site) {
    totals.back() += marked.sites[site].back();
    for (const Reach reach : {Reach::kLost, Reach::kIndirectlyLost, Reach::kPossiblyLost}) {
      const Amount amount = marked.sites[site][static_cast<size_t>(reach)];
      if (amount.blocks != 0) records.push_back({StackId{site}, reach, amount});
    }
  }
  std::ranges::sort(records, {}, [](const LossRecord& record) {
    return std::tuple(record.reach, ~record.amount.bytes, record.stack);
  });

  Symbols symbols;
  for (size_t index = 0;
       index <
       std::min(records.size(), suppressions->empty() && !options.generates_suppressions ? kMostShown : SIZE_MAX);
       ++index)
    symbols.want(stacks.frames(records[index].stack));
  symbols.resolve();

  Passage text(marked.process_id);
  Amount suppressed;
  uint64_t shown = 0;
  uint64_t suppressed_losses = 0;
  if (!options.quiet) text.name_command();
  for (const LossRecord& record : records) {
    if (suppressions->covers(record.kind().suppressed_as, stacks.frames(record.stack), symbols)) {
      suppressed += record.amount;
      suppressed_losses += record.reach == Reach::kLost ? 1 : 0;
      continue;
    }
    totals[static_cast<size_t>(record.reach)] += record.amount;
    outcome.errors += record.reach == Reach::kLost ? 1 : 0;
    outcome.findings += record.reach != Reach::kPossiblyLost ? std::max<uint64_t>(record.amount.bytes, 1) : 0;
    if (++shown > kMostShown && !options.generates_suppressions) continue;
    text.name_command();
    text.line(in_words(record.amount).view(), " are ", record.kind().words);
    text.stack(stacks.frames(record.stack), symbols);
    text.line();
    if (options.generates_suppressions)
      text.append_unmarked(
          Suppressions::block_for(record.kind().suppressed_as, 0, stacks.frames(record.stack), symbols));
  }
  if (options.quiet) return log::write_passage(text.view());
  if (shown > kMostShown && !options.generates_suppressions)
    text.line(shown - kMostShown, " more records are counted below and not shown");
  if (!marked.is_complete)
    text.line(
        "A thread could not be paused, or /proc could not be read, so no block is called more than possibly lost");
  text.line("LEAK SUMMARY:");
  for (size_t reach = 0; reach < totals.size(); ++reach)
    text.line(reach == 2 ? "     " : "   ", kKinds[reach].words, ": ", in_words(totals[reach]).view());
  text.line("        suppressed: ", in_words(suppressed).view());
  // As in Valgrind's default, a loss is an error only for a user who has asked for it to fail the run.
  const bool counts_losses = options.error_exit_status != 0;
  add_error_summary(text, counts_losses ? outcome.errors : 0, counts_losses ? suppressed_losses : 0);
  log::write_passage(text.view());
}

}  // namespace stanch::leaks
