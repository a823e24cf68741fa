#include <cmath>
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
                                "container-freed", "container-lost", "cycle"};
constexpr std::array kLossWords{"",
                                "The last pointer was overwritten there.",
                                "The last pointer went out of scope there.",
                                "The last pointer was used there, and then kept nowhere.",
                                "The object that held the last pointer was freed there.",
                                "",
                                "It is in a cycle that nothing else points to, and was last handled there."};

class WhyPrinter {
 public:
  WhyPrinter(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer)
      : trace_(trace), stacks_(stacks), symbolizer_(symbolizer) {}

  void print(std::ostream& out, const Explanation& each) {
    out << std::llround(each.bytes) << " bytes in " << std::llround(each.blocks) << " blocks "
        << (each.is_lost ? "lost at " : "forgotten, ");
    if (!each.is_lost) out << (each.is_unused ? "never used after their allocation" : "last used at ");
    if (!each.is_unused) out << place(each.place);
    out << "\n  " << each.agreeing << " of " << each.samples << " samples agree.";
    if (each.place != 0 && each.is_lost) out << ' ' << kLossWords[static_cast<size_t>(each.loss)];
    if (each.loss == Loss::kOverwritten && each.place != 0 && !trace_.stack(each.place).empty() &&
        stacks_.is_in_header(trace_.own_part(each.place).front()))
      out << "\n  That was inside a container, which may have let go of the object earlier.";
    if (each.indirect_bytes >= 1)
      out << "\n  " << std::llround(each.indirect_bytes) << " of the bytes went with the objects that point to them.";
    out << '\n';
    print_stack(out, each.place, 4);
    if (each.loss == Loss::kContainerFreed) out << "  That object was allocated at " << place(each.container) << '\n';
    out << "  Allocated at"
        << (each.sites.size() > 1 ? " " + std::to_string(each.sites.size()) + " sites, the largest\n" : "\n");
    print_stack(out, each.sites.front(), 6);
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
    Json sites = Json::array();
    for (const uint64_t site : each.sites) sites.push_back(stacks_.json(trace_.stack(site)));
    return {{"state", each.is_lost ? "lost" : "forgotten"},
            {"how", each.is_lost      ? kLossNames[static_cast<size_t>(each.loss)]
                    : each.is_unused  ? "never-used"
                    : each.place != 0 ? "last-used"
                                      : "unknown"},
            {"bytes", std::llround(each.bytes)},
            {"blocks", std::llround(each.blocks)},
            {"agreeing", each.agreeing},
            {"samples", each.samples},
            {"statement", place(each.place)},
            {"place", stacks_.json(trace_.own_part(each.place))},
            {"sites", std::move(sites)},
            {"held_by", std::move(chain)}};
  }

 private:
  std::string place(uint64_t stack) { return stacks_.statement(trace_.own_part(stack)); }

  /// It goes past `depth` to reach the program's own code.
  void print_stack(std::ostream& out, uint64_t id, size_t depth) {
    const Stack whole = trace_.own_part(id);
    const std::span stack = stacks_.past_headers(whole);
    const auto own = std::ranges::find_if(stack, [&](const ReturnAddress& frame) {
      return frame.module && trace_.modules[*frame.module].path == trace_.program;
    });
    if (own != stack.end()) depth = std::max(depth, static_cast<size_t>(own - stack.begin()) + 1);
    stacks_.print(out, std::span(stack).first(std::min(stack.size(), depth)));
  }

  std::string describe(const Link& link) {
    if (link.kind == Root::kGlobal && !trace_.stack(link.stack).empty()) {
      const ReturnAddress& address = trace_.stack(link.stack).front();
      const std::string name = symbolizer_.describe(trace_, address).front().function;
      return "the global " + (name.empty() ? "at " + stacks_.place(address) : printable(name));
    }
    if (link.kind != Root::kObject) return "a stack, a register or a mapping of the program's";
    std::string text = (link.count == 1 ? "an object" : "a chain of " + std::to_string(link.count) + " objects") +
                       " of " + size_text(link.size) + ", through offset " + std::to_string(link.offset) + ", from " +
                       place(link.stack);
    // A library's allocator says little, so the first caller in another module is named too.
    const Stack stack = trace_.own_part(link.stack);
    const auto outer =
        std::ranges::find_if(stack, [&](const ReturnAddress& frame) { return frame.module != stack.front().module; });
    const bool is_in_library =
        !stack.empty() && stack.front().module && trace_.modules[*stack.front().module].path != trace_.program;
    return is_in_library && outer != stack.end()
               ? text + " by way of " + stacks_.place(outer[-1]) + ", called from " + stacks_.place(*outer)
               : text;
  }

  const Trace& trace_;
  StackPrinter& stacks_;
  Symbolizer& symbolizer_;
};

}  // namespace

Json show_why(std::ostream& out, const std::vector<std::string>& files, const Display& display, bool json) {
  Symbolizer symbolizer;
  Json processes = Json::array();
  bool has_shown = false;
  for (const std::string& file : files) {
    const Trace trace(file);
    StackPrinter stacks(trace, symbolizer);
    WhyPrinter printer(trace, stacks, symbolizer);
    const std::vector<Explanation> all = explain(trace, stacks);
    const auto shown =
        std::span(all).first(std::min(all.size(), display.rows.value_or(json ? SIZE_MAX : kExplanationRows)));
    if (json) {
      Json& leaks = processes.emplace_back(Json{{"pid", trace.pid}, {"program", trace.program}})["leaks"] =
          Json::array();
      for (const Explanation& each : shown) leaks.push_back(printer.json(each));
      continue;
    }
    if (all.empty()) continue;
    out << (std::exchange(has_shown, true) ? "\n" : "") << printable(trace.program) << ", pid " << trace.pid << '\n';
    for (const Explanation& each : shown) printer.print(out << '\n', each);
    if (shown.size() < all.size())
      out << '\n' << shown.size() << " of " << all.size() << " findings; --top N lists more.\n";
    stacks.print_stripped(out);
  }
  if (!json && !has_shown) out << "Nothing was lost or forgotten.\n";
  return json ? Json{{"processes", std::move(processes)}} : Json();
}

}  // namespace stanch::inspect
