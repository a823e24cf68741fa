#include <nlohmann/json.hpp>
#include <regex>

#include "base/text.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/traces/constraints.h"
#include "tools/inspect/traces/moments.h"
#include "tools/inspect/traces/node_types.h"
#include "tools/inspect/traces/trace_views.h"

namespace stanch::inspect {
namespace {

using trace::Tag;

constexpr std::array kNodeKinds{"block", "declared", "part"};
constexpr std::array kEventNames{"allocate", "declare", "free", "undeclare", "move", "load", "store", "store", "mark"};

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
  GraphPrinter(const Trace& trace, Symbolizer& symbolizer)
      : trace_(trace), symbolizer_(symbolizer), stacks_(trace, symbolizer) {}

  std::string statement(uint64_t stack) {
    const auto [known, is_new] = statements_.try_emplace(stack, "unknown");
    if (is_new && !trace_.stack(stack).empty()) known->second = stacks_.statement(trace_.own_part(stack));
    return known->second;
  }
  StackPrinter& stacks() { return stacks_; }

  /// {"sites", "nodes", "edges", "overflows"}. A folded graph has "boxes" in the place of its nodes.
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
              {"edges", Json::array()},
              {"overflows", Json::array()}};
    for (const Overflow& each : graph.overflows()) {
      json["overflows"].push_back({{"from", each.from},
                                   {"to", each.into != 0 ? Json(each.into) : Json()},
                                   {"time", each.stored.time},
                                   {"statement", statement(each.stored.stack)}});
    }
    const NodeTypes types(graph, trace_, symbolizer_);
    for (const auto& [site, totals] : sites)
      json["sites"].push_back({{"id", site},
                               {"statement", statement(site)},
                               {"nodes", totals.first},
                               {"bytes", totals.second},
                               {"stack", stacks_.json(trace_.stack(site))}});
    if (shown > request.fold_above) return fold(graph, types, is_shown, json), json;

    for (const Node& node : graph.nodes()) {
      if (is_shown[node.id]) json["nodes"].push_back(node_json(node, types));
    }
    for (const auto& [address, field] : graph.fields()) {
      const Node* from = graph.node_at(address);
      const Node* to = graph.target_of(field);
      if (from == nullptr || to == nullptr) continue;
      json["edges"].push_back({{"from", from->id},
                               {"offset", address - from->address},
                               {"field", or_null(types.field_of(*from, address - from->address))},
                               {"to", to->id},
                               {"to_offset", field.value - to->address},
                               {"dangling", to->freed.has_value()},
                               {"time", field.stored.time},
                               {"statement", statement(field.stored.stack)}});
    }
    return json;
  }

 private:
  static Json or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

  Json node_json(const Node& node, const NodeTypes& types) {
    const auto id_or_null = [](size_t id) { return id != 0 ? Json(id) : Json(); };
    return {
        {"id", node.id},
        {"kind", kNodeKinds[static_cast<size_t>(node.kind)]},
        {"type", or_null(types.type_of(node))},
        {"text", or_null(types.text_of(node).value_or(""))},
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

  /// One box for each type, or else for each allocating statement, and one edge for each field between two boxes.
  void fold(const Graph& graph, const NodeTypes& types, const std::vector<bool>& is_shown, Json& json) {
    std::map<std::string, size_t> box_named;
    std::vector<size_t> box_of(is_shown.size());
    Json& boxes = json["boxes"] = Json::array();
    for (const Node& node : graph.nodes()) {
      if (!is_shown[node.id]) continue;
      const std::string type = types.type_of(node);
      const std::string name = type.empty() ? statement(node.site) : type;
      const size_t index = box_of[node.id] = box_named.try_emplace(name, boxes.size()).first->second;
      if (index == boxes.size())
        boxes.push_back({{"id", index + 1}, {"name", name}, {"type", or_null(type)}, {"nodes", 0}, {"bytes", 0}});
      Json& box = boxes[index];
      box["nodes"] = box["nodes"].get<uint64_t>() + (node.freed ? 0 : 1);
      box["bytes"] = box["bytes"].get<uint64_t>() + (node.freed ? 0 : node.size);
    }
    static const std::regex subscript(R"(\[\d+\])");
    std::map<std::tuple<size_t, size_t, bool, std::string>, std::pair<uint64_t, Act>> folded;
    for (const auto& [address, field] : graph.fields()) {
      const Node* from = graph.node_at(address);
      const Node* to = graph.target_of(field);
      if (from == nullptr || to == nullptr) continue;
      std::string name = types.field_of(*from, address - from->address);
      if (name.find('[') != std::string::npos) name = std::regex_replace(name, subscript, "[]");
      auto& [count, last] = folded[{box_of[from->id], box_of[to->id], to->freed.has_value(), name}];
      ++count;
      if (field.stored.time > last.time) last = field.stored;
    }
    for (const auto& [key, totals] : folded) {
      const auto& [from, to, dangling, name] = key;
      json["edges"].push_back({{"from", from + 1},
                               {"to", to + 1},
                               {"field", or_null(name)},
                               {"count", totals.first},
                               {"dangling", dangling},
                               {"time", totals.second.time},
                               {"statement", statement(totals.second.stack)}});
    }
  }

  const Trace& trace_;
  Symbolizer& symbolizer_;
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
  const auto text = [](const Json& value, const std::string& otherwise) {
    return value.is_null() ? otherwise : value.get<std::string>();
  };
  for (const Json& box : folded ? graph["boxes"] : Json::array()) {
    out << "  n" << box["id"] << " [shape=box3d, label="
        << dot_string(text(box["name"], "") + '\n' + box["nodes"].dump() + " nodes, " + size_text(box["bytes"]))
        << "];\n";
  }
  for (const Json& node : graph["nodes"]) {
    const std::string title = node["text"].is_null() ? text(node["type"], "") : '"' + text(node["text"], "") + '"';
    std::string label = title + (title.empty() ? "node " : "\nnode ") + node["id"].dump() + " of site " +
                        node["site"].dump() + ", " + size_text(node["size"]) + '\n' + act(node);
    for (const auto& [name, words] :
         {std::pair{"block", "\nin node "}, {"reuses", "\nreuses node "}, {"moved_from", "\nmoved from node "}})
      label += node[name].is_null() ? "" : words + node[name].dump();
    for (const Json& overflow : graph["overflows"]) {
      if (overflow["from"] == node["id"])
        label += "\nOVERFLOWS " + (overflow["to"].is_null() ? "" : "into node " + overflow["to"].dump() + ' ') +
                 act(overflow);
    }
    if (!node["freed"].is_null()) label += "\nfreed " + act(node["freed"]);
    out << "  n" << node["id"] << " [label=" << dot_string(label)
        << (node["freed"].is_null() ? "];\n" : ", style=dashed, color=gray];\n");
  }
  for (const Json& edge : graph["edges"]) {
    const std::string label = folded ? text(edge["field"], "") + " x" + edge["count"].dump()
                                     : text(edge["field"], '+' + edge["offset"].dump()) + '\n' + act(edge);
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

Json check(std::ostream& out, const Trace& trace, uint64_t asked_time, GraphRequest& request, Symbolizer& symbolizer,
           bool json) {
  GraphPrinter printer(trace, symbolizer);
  Json results = Json::array();
  for (const std::string& text : request.constraints) {
    const Constraint constraint(text, trace, symbolizer);
    const uint64_t time = request.moment.empty() ? constraint.time_to_check(request.splits) : asked_time;
    const std::optional<Violation> violation = constraint.first_lasting_violation(time, request.splits);
    request.is_broken = request.is_broken || violation;
    Json& result = results.emplace_back(Json{{"constraint", text}, {"holds", !violation}});
    if (!json)
      out << printable(text)
          << (violation                ? ": broken at"
              : request.moment.empty() ? ": holds up to"
                                       : ": holds at")
          << " time " << time << '\n';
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
  return json ? Json{{"time", asked_time}, {"constraints", std::move(results)}} : Json();
}

}  // namespace

Json show_graph(std::ostream& out, GraphRequest& request, bool json) {
  const Trace trace(request.file);
  Symbolizer symbolizer;
  GraphPrinter printer(trace, symbolizer);
  const bool covers_all = request.lists_events || !request.constraints.empty();
  const uint64_t time = time_of(trace, covers_all && request.moment.empty() ? "end" : request.moment);
  if (request.lists_events) return list_events(out, trace, time, printer, json);
  if (!request.constraints.empty()) return check(out, trace, time, request, symbolizer, json);
  Json graph{{"time", time}, {"end_time", trace.end_time}, {"complete", trace.ending == trace::Ending::kExited}};
  graph.update(printer.describe(Graph(trace, time, request.splits), request));
  if (!json) print_dot(out, graph);
  return json ? graph : Json();
}

}  // namespace stanch::inspect
