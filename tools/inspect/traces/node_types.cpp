#include "tools/inspect/traces/node_types.h"

#include "tools/inspect/input/words.h"

namespace stanch::inspect {

NodeTypes::NodeTypes(const Graph& graph, const Trace& trace, Symbolizer& symbolizer)
    : graph_(graph), structures_(graph.nodes().size() + 1) {
  // The code that allocates a node, or its caller, has a pointer to it. So has the code that sets its first field.
  std::map<std::array<uint64_t, 3>, std::optional<Structure>> known;
  const auto handled_by = [&](uint64_t stack, uint64_t size, uint64_t depth) {
    const auto [found, is_new] = known.try_emplace({stack, size, depth});
    const Stack frames = is_new ? trace.own_part(stack) : Stack();
    for (size_t index = 0; index < std::min<size_t>(frames.size(), depth) && !found->second; ++index)
      found->second = structure_at(frames[index], size, trace, symbolizer);
    return found->second;
  };
  std::vector<size_t> typed;
  for (const Node& node : graph.nodes()) {
    // strdup's result may have the size of some structure by chance.
    if (node.size == 0 || (trace.own_part(node.site).size() != trace.stack(node.site).size() && text_of(node)))
      continue;
    std::optional<Structure>& type = structures_[node.id];
    type = handled_by(node.made.stack, node.size, 2);
    const auto first = graph.fields().lower_bound(node.address);
    if (!type && !node.freed && first != graph.fields().end() && first->first < node.address + node.size &&
        !text_of(node))
      type = handled_by(first->second.stored.stack, node.size, 1);
    if (type && !node.freed) typed.push_back(node.id);
  }
  // A typed field says what it points to.
  while (!typed.empty()) {
    const Node& node = graph.node(typed.back());
    typed.pop_back();
    for (auto field = graph.fields().lower_bound(node.address);
         field != graph.fields().end() && field->first < node.address + node.size; ++field) {
      const Node* target = graph.target_of(field->second);
      if (target == nullptr || structures_[target->id] || target->address != field->second.value) continue;
      const std::optional<Structure> type = member_of(node, field->first - node.address).target;
      if (!type || target->size % type->size() != 0) continue;
      structures_[target->id] = type;
      if (!target->freed) typed.push_back(target->id);
    }
  }
}

Structure::Member NodeTypes::member_of(const Node& node, uint64_t offset) const {
  const std::optional<Structure>& type = structures_[node.id];
  return type ? type->member_at(offset % type->size()) : Structure::Member{};
}

std::string NodeTypes::type_of(const Node& node) const {
  const std::optional<Structure>& type = structures_[node.id];
  return type ? printable(type->name()) + (node.size != type->size() ? "[]" : "") : text_of(node) ? "string" : "";
}

std::string NodeTypes::field_of(const Node& node, uint64_t offset) const {
  return printable(member_of(node, offset).name);
}

std::optional<std::string> NodeTypes::text_of(const Node& node) const {
  constexpr size_t kLongestShown = 32;
  if (node.freed || structures_[node.id]) return std::nullopt;
  std::string text;
  for (uint64_t address = node.address; address < node.address + node.size; ++address) {
    const auto field = graph_.fields().find(address / 8 * 8);
    if (field != graph_.fields().end() && field->second.pointee != 0) return std::nullopt;
    const auto letter =
        static_cast<uint8_t>(field != graph_.fields().end() ? field->second.value >> address % 8 * 8 : 0);
    // A small number looks like a letter and its end.
    if (letter == 0)
      return text.size() >= (node.size % 4 == 0 ? 3U : 1U) ? std::optional(printable(text)) : std::nullopt;
    if (letter < ' ' && letter != '\n' && letter != '\t' && letter != '\r') return std::nullopt;
    if (text.size() == kLongestShown) return printable(text) + "...";
    text += static_cast<char>(letter);
  }
  return std::nullopt;
}

}  // namespace stanch::inspect
