#include <cmath>
#include <list>
#include <nlohmann/json.hpp>

#include "tools/inspect/input/words.h"
#include "tools/inspect/traces/explanations.h"
#include "tools/inspect/traces/trace_views.h"

namespace stanch::inspect {
namespace {

using trace::Loss;
using trace::Root;

constexpr size_t kExplanationRows = 10;
constexpr std::array kLossNames{"unknown",         "overwritten",    "out-of-scope", "dropped",
                                "container-freed", "container-lost", "cycle",        "removed"};
constexpr std::array kLossWords{"",
                                "The last pointer was overwritten there.",
                                "The last pointer went out of scope there.",
                                "The last pointer was used there, and then kept nowhere.",
                                "The object that held the last pointer was freed there.",
                                "",
                                "It is in a cycle that nothing else points to, and was last handled there.",
                                "It was taken out of its container there, and then kept nowhere."};

class WhyPrinter {
 public:
  WhyPrinter(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer)
      : trace_(trace), stacks_(stacks), symbolizer_(symbolizer) {}

  /// Findings of several processes are the same if these are.
  std::string identity(const Explanation& each) { return heading(each) + '\n' + place(each.sites.front()); }

  void print(std::ostream& out, const Explanation& each, size_t processes) {
    out << std::llround(each.bytes) << " bytes in " << std::llround(each.blocks) << " blocks " << heading(each)
        << "\n  " << evidence(each);
    if (processes > 1) out << "\n  That is the sum of " << processes << " processes which have this finding.";
    if (each.was_emptied) out << "\n  They piled up until the program ended, and were freed only then.";
    if (each.indirect_bytes >= 1)
      out << "\n  " << std::llround(each.indirect_bytes) << " of the bytes went with the objects that point to them.";
    out << '\n';
    stacks_.print(out, each.place, 4);
    if (each.is_lost && each.candidates.size() > 1) {
      constexpr size_t kMostCandidates = 5;
      out << "  The evidence is divided. In order, with their samples:\n";
      for (const auto& [statement, votes] :
           std::span(each.candidates).first(std::min(each.candidates.size(), kMostCandidates)))
        out << "      " << statement << " (" << votes << ")\n";
    }
    if (each.loss == Loss::kContainerFreed) out << "  That object was allocated at " << place(each.container) << '\n';
    if (!each.cycle.empty()) out << "  The cycle\n";
    for (const CycleLink& link : each.cycle) out << "      " << describe(link, each) << '\n';
    out << "  Allocated at"
        << (each.sites.size() > 1 ? " " + std::to_string(each.sites.size()) + " sites, the largest\n" : "\n");
    stacks_.print(out, trace_.stack(each.sites.front()), 6);
    if (!each.chain.empty()) out << "  Held by\n";
    for (auto link = each.chain.rbegin(); link != each.chain.rend(); ++link)
      out << "      " << (link == each.chain.rbegin() ? "" : "-> ") << describe(*link) << '\n';
  }

  Json json(const Explanation& each) {
    Json chain = Json::array();
    for (const Link& link : each.chain)
      chain.insert(chain.begin(), Json{{"text", describe(link)},
                                       {"count", link.count},
                                       {"offset", link.offset},
                                       {"stack", stacks_.json(trace_.stack(link.stack))}});
    Json cycle = Json::array();
    for (const CycleLink& link : each.cycle)
      cycle.push_back({{"text", describe(link, each)},
                       {"size", link.size},
                       {"offset", link.offset},
                       {"site", stacks_.json(trace_.stack(link.site))},
                       {"store", stacks_.json(trace_.own_part(link.store))}});
    Json candidates = Json::array();
    for (const auto& [statement, votes] : each.candidates)
      candidates.push_back({{"statement", statement}, {"samples", votes}});
    Json sites = Json::array();
    for (const uint64_t site : each.sites) sites.push_back(stacks_.json(trace_.stack(site)));
    return {{"state", each.is_lost ? "lost" : "forgotten"},
            {"how", each.is_lost          ? kLossNames[static_cast<size_t>(each.loss)]
                    : each.is_unused      ? "never-used"
                    : !each.place.empty() ? "last-used"
                                          : "unknown"},
            {"bytes", std::llround(each.bytes)},
            {"blocks", std::llround(each.blocks)},
            {"agreeing", each.agreeing},
            {"samples", each.samples},
            {"statement", stacks_.statement(each.place)},
            {"place", stacks_.json(each.place)},
            {"sites", std::move(sites)},
            {"held_by", std::move(chain)},
            {"emptied_at_exit", each.was_emptied},
            {"candidates", std::move(candidates)},
            {"cycle", std::move(cycle)}};
  }

 private:
  std::string place(uint64_t stack) { return stacks_.statement(trace_.own_part(stack)); }

  std::string heading(const Explanation& each) {
    if (!each.place.empty())
      return (each.is_lost ? "lost at " : "forgotten, last used at ") + stacks_.statement(each.place);
    return (each.is_lost     ? "lost somewhere after"
            : each.is_unused ? "forgotten, never used after"
                             : "forgotten since") +
           (" their allocation at " + place(each.sites.front()));
  }

  static bool is_closed_by_a_store(const Explanation& each) {
    return each.loss == Loss::kInCycle && !each.cycle.empty() && each.cycle.back().order != 0 && each.container == 0;
  }

  static std::string evidence(const Explanation& each) {
    if (each.agreeing == 0) {
      return each.is_lost
                 ? "No sample saw their last pointer go. Naming the function with --site gives it more samples."
                 : "No sample saw their last use.";
    }
    std::string count = std::to_string(each.agreeing) + " of " + std::to_string(each.samples) + " samples agree.";
    if (!each.is_lost) return count;
    if (const SourceFrame& source = user_frame(each.place).source; !source.file.empty() && source.line == 0)
      return count +
             " It was lost in that function. The statement cannot be told from optimised code, or without the source.";
    if (!each.inlined_maker.empty()) {
      return count + " It was made in " + printable(short_name(each.inlined_maker)) +
             ", which is inlined there. Either that returned without it, or its result was kept nowhere.";
    }
    if (each.is_early_return) return count + " The function returned there, and its last pointer went out of scope.";
    if (is_closed_by_a_store(each))
      return count +
             " That store closed a cycle that nothing else points to; one of its links should be weak, or be cleared.";
    const bool is_inside = each.loss == Loss::kOverwritten && each.place.front().owner == Frame::Owner::kStandardHeader;
    return count + ' ' + kLossWords[static_cast<size_t>(each.loss)] +
           (is_inside ? "\n  That was inside a container, which may have let go of the object earlier." : "");
  }

  std::string describe(const CycleLink& link, const Explanation& each) {
    const bool is_last = &link == &each.cycle.back();
    const bool closes = is_last && std::ranges::count(each.cycle, 0, &CycleLink::order) == 0;
    return "an object of " + size_text(link.size) + " from " + place(link.site) + " points " +
           (is_last ? "back to the first" : "to the next") + " through offset " + std::to_string(link.offset) +
           (link.store != 0 ? ", set at " + place(link.store) : "") + (closes ? ", which closed it" : "");
  }

  std::string describe(const Link& link) {
    if (link.kind == Root::kGlobal && !trace_.stack(link.stack).empty()) {
      const ReturnAddress& address = trace_.stack(link.stack).front();
      const std::string name = symbolizer_.describe(trace_, address).front().function;
      return "the global " + (name.empty() ? "at " + place(link.stack) : printable(short_name(name)));
    }
    if (link.kind == Root::kLocal) return "a local variable of " + place(link.stack);
    if (link.kind != Root::kObject) return "a stack, a register or a mapping of the program's";
    std::string text = (link.count == 1 ? "an object" : "a chain of " + std::to_string(link.count) + " objects") +
                       " of " + size_text(link.size) + ", through offset " + std::to_string(link.offset) + ", from " +
                       place(link.stack);
    // A library's allocator says little, so the first caller in another module is named too.
    const Frames frames = stacks_.shown(stacks_.frames(trace_.stack(link.stack)));
    if (frames.empty() || user_frame(frames).owner == Frame::Owner::kUser) return text;
    const auto outer = std::ranges::find_if(
        frames, [&](const Frame& frame) { return frame.address.module != frames.front().address.module; });
    return outer != frames.end()
               ? text + " by way of " + stacks_.place(outer[-1]) + ", called from " + stacks_.place(*outer)
               : text;
  }

  const Trace& trace_;
  StackPrinter& stacks_;
  Symbolizer& symbolizer_;
};

struct Process {
  Process(const std::string& file, Symbolizer& symbolizer, bool full_stacks)
      : trace(file),
        stacks(trace, symbolizer, full_stacks),
        printer(trace, stacks, symbolizer),
        findings(explain(trace, stacks, symbolizer)),
        repeats(findings.size(), 1) {}

  Trace trace;
  StackPrinter stacks;
  WhyPrinter printer;
  std::vector<Explanation> findings;
  std::vector<size_t> repeats;  ///< How many processes have each.
};

/// Adds each finding of the newest process to an earlier process's that is the same, and takes it away.
void fold_newest(std::list<Process>& processes, std::map<std::string, std::pair<Process*, size_t>>& first_with) {
  Process& newest = processes.back();
  std::vector<Explanation> own;
  for (Explanation& each : newest.findings) {
    const auto [process, index] =
        first_with.try_emplace(newest.printer.identity(each), &newest, own.size()).first->second;
    if (process == &newest) {
      own.push_back(std::move(each));
      continue;
    }
    Explanation& sum = process->findings[index];
    for (const auto field : {&Explanation::bytes, &Explanation::blocks, &Explanation::indirect_bytes})
      sum.*field += each.*field;
    sum.agreeing += each.agreeing;
    sum.samples += each.samples;
    ++process->repeats[index];
  }
  newest.findings = std::move(own);
  if (newest.findings.empty()) processes.pop_back();
}

}  // namespace

Json show_why(std::ostream& out, const std::vector<std::string>& files, const std::vector<int>& running,
              const Display& display, bool json) {
  Symbolizer symbolizer;
  std::list<Process> read;
  std::map<std::string, std::pair<Process*, size_t>> first_with;
  bool is_whole = true;
  for (const std::string& file : files) {
    is_whole = read.emplace_back(file, symbolizer, display.full_stacks).trace.ending && is_whole;
    if (!json) fold_newest(read, first_with);
  }
  Json processes = Json::array();
  const bool has_shown = !read.empty();
  for (Process& each : read) {
    const size_t shown = std::min(each.findings.size(), display.rows.value_or(json ? SIZE_MAX : kExplanationRows));
    if (json) {
      Json& leaks = processes.emplace_back(Json{{"pid", each.trace.pid}, {"program", each.trace.program}})["leaks"] =
          Json::array();
      for (size_t index = 0; index < shown; ++index) leaks.push_back(each.printer.json(each.findings[index]));
      continue;
    }
    out << (&each != &read.front() ? "\n" : "") << printable(each.trace.program) << ", pid " << each.trace.pid << '\n';
    for (size_t index = 0; index < shown; ++index)
      each.printer.print(out << '\n', each.findings[index], each.repeats[index]);
    if (shown < each.findings.size())
      out << '\n' << shown << " of " << each.findings.size() << " findings; --top N lists more.\n";
    each.stacks.print_stripped(out);
  }
  if (!json && !has_shown && !is_whole) out << "The part of the trace that is there has no findings.\n";
  if (!json && !has_shown && is_whole)
    out << "Nothing was lost or forgotten" << (running.empty() ? "" : " by the processes that have ended") << ".\n";
  return json ? Json{{"processes", std::move(processes)}, {"still_running", running}} : Json();
}

}  // namespace stanch::inspect
