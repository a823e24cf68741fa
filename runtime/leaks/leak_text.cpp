#include "runtime/leaks/leak_text.h"

#include "base/log.h"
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

}  // namespace

uint64_t log_leaks(const Marked& marked) {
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
  for (size_t index = 0; index < std::min(records.size(), suppressions->empty() ? kMostShown : SIZE_MAX); ++index)
    symbols.want(stacks.frames(records[index].stack));
  symbols.resolve();

  Passage text(marked.process_id);
  Amount suppressed;
  uint64_t shown = 0;
  uint64_t findings = 0;
  for (const LossRecord& record : records) {
    if (suppressions->covers(record.kind().suppressed_as, stacks.frames(record.stack), symbols)) {
      suppressed += record.amount;
      continue;
    }
    totals[static_cast<size_t>(record.reach)] += record.amount;
    findings += record.reach != Reach::kPossiblyLost ? std::max<uint64_t>(record.amount.bytes, 1) : 0;
    if (++shown > kMostShown) continue;
    text.line(in_words(record.amount).view(), " are ", record.kind().words);
    text.stack(stacks.frames(record.stack), symbols);
    text.line();
  }
  if (shown > kMostShown) text.line(shown - kMostShown, " more records are counted below and not shown");
  if (!marked.is_complete)
    text.line(
        "A thread could not be paused, or /proc could not be read, so no block is called more than possibly lost");
  text.line("LEAK SUMMARY:");
  for (size_t reach = 0; reach < totals.size(); ++reach)
    text.line(reach == 2 ? "     " : "   ", kKinds[reach].words, ": ", in_words(totals[reach]).view());
  text.line("        suppressed: ", in_words(suppressed).view());
  const errors::Summary misuses = errors::summary();
  text.line("ERROR SUMMARY: ", misuses.errors, " errors from ", misuses.places,
            " contexts (suppressed: ", misuses.suppressed, ')');
  log::write_passage(text.view());
  return findings;
}

}  // namespace stanch::leaks
