#include <nlohmann/json.hpp>

#include "base/text.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/traces/constraints.h"
#include "tools/inspect/traces/trace_views.h"

namespace stanch::inspect {
namespace {

using trace::Tag;

constexpr std::array kNodeKinds{"block", "declared", "part"};
constexpr std::array kEventNames{"allocate", "declare", "free", "undeclare", "move", "load", "store", "store", "mark"};

uint64_t time_of(const Trace& trace, const std::string& moment) {
  if (moment == "end") return trace.end_time;
  if (!moment.empty() && moment.find_first_not_of("0123456789") == std::string::npos)
    return std::min(leading_number(moment).value_or(UINT64_MAX), trace.end_time);
  std::optional<uint64_t> time;
  trace.replay([&](const Record& record) {
    const bool builds = record.tag == Tag::kStore || record.tag == Tag::kAllocate || record.tag == Tag::kDeclare ||
                        record.tag == Tag::kMove;
    if (moment.empty() ? builds : record.tag == Tag::kMark && record.bytes == moment) time = record.time;
    return true;
  });
  if (!time && !moment.empty())
    throw Failure(Line(Quoted{moment}, " is not a time, a mark in the trace, or end").c_str());
  return time.value_or(0);
}

std::string dot_string(const std::string& text) {
  std::string quoted = "\"";
  for (const char letter : text)
    quoted += letter == '\n'   ? "\\n"
              : letter == '"'  ? "\\\""
              : letter == '\\' ? "\\\\"
              : letter == '&'  ? "&amp;"
                               : std::string(1, letter);
  return quoted + '"';
}

class GraphPrinter {
 public:
  GraphPrinter(const Trace& trace, Symbolizer& symbolizer) : trace_(trace), stacks_(trace, symbolizer) {}

  std::string statement(uint64_t stack) {
    const auto [known, is_new] = statements_.try_emplace(stack, "unknown");
    if (is_new && !trace_.stack(stack).empty()) known->second = stacks_.statement(trace_.own_part(stack));
    return known->second;
  }
  StackPrinter& stacks() { return stacks_; }

  /// {"sites", "nodes", "edges"}. Folded, each node is a site.
  Json describe(const Graph& graph, const GraphRequest& request) {
    std::vector<bool> is_shown(graph.nodes().size() + 1);
    for (const auto& [address, field] : graph.fields())
      is_shown[graph.target_of(field) != nullptr ? graph.target_of(field)->id : 0] = true;
    std::map<uint64_t, std::pair<uint64_t, uint64_t>> sites;
    size_t shown = 0;
    for (const Node& node : graph.nodes()) {
      is_shown[node.id] = is_shown[node.id] || !node.freed || request.with_freed;
      if (!is_shown[node.id]) continue;
      ++shown;
      auto& [count, bytes] = sites[node.site];
      count += node.freed ? 0 : 1;
      bytes += node.freed ? 0 : node.size;
    }
    Json json{{"folded", shown > request.fold_above},
              {"sites", Json::array()},
              {"nodes", Json::array()},
              {"edges", Json::array()}};
    for (const auto& [site, totals] : sites)
      json["sites"].push_back({{"id", site},
                               {"statement", statement(site)},
                               {"nodes", totals.first},
                               {"bytes", totals.second},
                               {"stack", stacks_.json(trace_.stack(site))}});
    if (shown > request.fold_above) return fold_edges(graph, json["edges"]), json;

    for (const Node& node : graph.nodes()) {
      if (is_shown[node.id]) json["nodes"].push_back(node_json(node));
    }
    for (const auto& [address, field] : graph.fields()) {
      const Node* from = graph.node_at(address);
      const Node* to = graph.target_of(field);
      if (from == nullptr || to == nullptr) continue;
      json["edges"].push_back({{"from", from->id},
                               {"offset", address - from->address},
                               {"to", to->id},
                               {"to_offset", field.value - to->address},
                               {"dangling", to->freed.has_value()},
                               {"time", field.stored.time},
                               {"statement", statement(field.stored.stack)}});
    }
    return json;
  }

 private:
  Json node_json(const Node& node) {
    const auto id_or_null = [](size_t id) { return id != 0 ? Json(id) : Json(); };
    return {
        {"id", node.id},
        {"kind", kNodeKinds[static_cast<size_t>(node.kind)]},
        {"address", hex_text(node.address)},
        {"size", node.size},
        {"site", node.site},
        {"time", node.made.time},
        {"statement", statement(node.made.stack)},
        {"freed", node.freed ? Json{{"time", node.freed->time}, {"statement", statement(node.freed->stack)}} : Json()},
        {"block", id_or_null(node.block)},
        {"reuses", id_or_null(node.reuses)},
        {"moved_from", id_or_null(node.moved_from)}};
  }

  void fold_edges(const Graph& graph, Json& edges) {
    std::map<std::tuple<uint64_t, uint64_t, bool, std::string>, std::pair<uint64_t, uint64_t>> folded;
    for (const auto& [address, field] : graph.fields()) {
      const Node* from = graph.node_at(address);
      const Node* to = graph.target_of(field);
      if (from == nullptr || to == nullptr) continue;
      auto& [count, time] = folded[{from->site, to->site, to->freed.has_value(), statement(field.stored.stack)}];
      ++count;
      time = std::max(time, field.stored.time);
    }
    for (const auto& [key, totals] : folded) {
      const auto& [from, to, dangling, where] = key;
      edges.push_back({{"from", from},
                       {"to", to},
                       {"count", totals.first},
                       {"dangling", dangling},
                       {"time", totals.second},
                       {"statement", where}});
    }
  }

  const Trace& trace_;
  StackPrinter stacks_;
  std::map<uint64_t, std::string> statements_;
};

void print_dot(std::ostream& out, const Json& graph) {
  const auto act = [](const Json& item) {
    return "t=" + item["time"].dump() + ' ' + item["statement"].get<std::string>();
  };
  out << "digraph heap {\n  label="
      << dot_string("time " + graph["time"].dump() + " of " + graph["end_time"].dump() +
                    (graph["complete"] == true ? "" : "; the trace ends early"))
      << ";\n  node [shape=box, fontsize=10];\n  edge [fontsize=9];\n";
  const bool folded = graph["folded"];
  for (const Json& site : folded ? graph["sites"] : Json::array()) {
    out << "  n" << site["id"] << " [shape=box3d, label="
        << dot_string("site " + site["id"].dump() + ": " + site["nodes"].dump() + " nodes, " +
                      size_text(site["bytes"]) + '\n' + site["statement"].get<std::string>())
        << "];\n";
  }
  for (const Json& node : graph["nodes"]) {
    std::string label = "node " + node["id"].dump() + " of site " + node["site"].dump() + ", " +
                        size_text(node["size"]) + '\n' + act(node);
    for (const auto& [name, words] :
         {std::pair{"block", "\nin node "}, {"reuses", "\nreuses node "}, {"moved_from", "\nmoved from node "}})
      label += node[name].is_null() ? "" : words + node[name].dump();
    if (!node["freed"].is_null()) label += "\nfreed " + act(node["freed"]);
    out << "  n" << node["id"] << " [label=" << dot_string(label)
        << (node["freed"].is_null() ? "];\n" : ", style=dashed, color=gray];\n");
  }
  for (const Json& edge : graph["edges"]) {
    const std::string label =
        (folded ? edge["count"].dump() + " x, last " : '+' + edge["offset"].dump() + ' ') + act(edge);
    out << "  n" << edge["from"] << " -> n" << edge["to"] << " [label=" << dot_string(label)
        << (edge["dangling"] == true ? ", color=red];\n" : "];\n");
  }
  out << "}\n";
}

Json list_events(std::ostream& out, const Trace& trace, uint64_t time, GraphPrinter& printer, bool json) {
  Json events = Json::array();
  trace.replay([&](const Record& record) {
    if (record.time > time || record.tag > Tag::kMark) return false;
    const char* name = kEventNames[static_cast<size_t>(record.tag) - static_cast<size_t>(Tag::kAllocate)];
    std::string value = record.tag == Tag::kMark   ? printable(std::string(record.bytes))
                        : record.tag == Tag::kMove ? hex_text(record.source)
                        : record.bytes.empty()     ? ""
                                                   : "0x";
    for (auto byte = record.bytes.rbegin(); record.tag == Tag::kStore && byte != record.bytes.rend(); ++byte)
      value += Text<4>(HexByte{static_cast<std::byte>(*byte)}).view();
    const std::string where = record.stack != 0 ? printer.statement(record.stack) : "";
    if (json) {
      events.push_back({{"time", record.time},
                        {"thread", record.thread},
                        {"event", name},
                        {"address", hex_text(record.address)},
                        {"size", record.size},
                        {"value", value},
                        {"statement", where}});
    } else {
      out << record.time << '\t' << record.thread << '\t' << name << '\t' << hex_text(record.address) << '\t'
          << record.size << '\t' << value << '\t' << where << '\n';
    }
    return true;
  });
  return json ? Json{{"events", std::move(events)}} : Json();
}

Json check(std::ostream& out, const Trace& trace, uint64_t time, GraphRequest& request, Symbolizer& symbolizer,
           bool json) {
  GraphPrinter printer(trace, symbolizer);
  Json results = Json::array();
  for (const std::string& text : request.constraints) {
    const std::optional<Violation> violation =
        Constraint(text, trace, symbolizer).first_lasting_violation(time, request.splits);
    request.is_broken = request.is_broken || violation;
    Json& result = results.emplace_back(Json{{"constraint", text}, {"holds", !violation}});
    if (!json) out << printable(text) << (violation ? ": broken" : ": holds") << " at time " << time << '\n';
    if (!violation) continue;
    const char* act = violation->is_free ? "free" : "store";
    const Stack stack = trace.own_part(violation->since.stack);
    result.update({{"since", violation->since.time},
                   {"act", act},
                   {"detail", violation->text},
                   {"stack", printer.stacks().json(stack)}});
    if (json) continue;
    out << "  It stayed broken after the " << act << " at time " << violation->since.time << ", in "
        << printer.statement(violation->since.stack) << "\n  " << violation->text << '\n';
    printer.stacks().print(out, stack);
  }
  return json ? Json{{"time", time}, {"constraints", std::move(results)}} : Json();
}

}  // namespace

Json show_graph(std::ostream& out, GraphRequest& request, bool json) {
  const Trace trace(request.file);
  Symbolizer symbolizer;
  GraphPrinter printer(trace, symbolizer);
  const uint64_t time = time_of(trace, request.lists_events && request.moment.empty() ? "end" : request.moment);
  if (request.lists_events) return list_events(out, trace, time, printer, json);
  if (!request.constraints.empty()) return check(out, trace, time, request, symbolizer, json);
  Json graph{{"time", time}, {"end_time", trace.end_time}, {"complete", trace.ending == trace::Ending::kExited}};
  graph.update(printer.describe(Graph(trace, time, request.splits), request));
  if (!json) print_dot(out, graph);
  return json ? graph : Json();
}

}  // namespace stanch::inspect
