// What each node of a graph is: a structure of the program's, or a string.
#pragma once

#include "tools/inspect/symbols/types.h"
#include "tools/inspect/traces/graph.h"

namespace stanch::inspect {

class NodeTypes {
 public:
  NodeTypes(const Graph& graph, const Trace& trace, Symbolizer& symbolizer);

  /// Such as "token", "token[]" or "string". It is empty if the type is not known.
  [[nodiscard]] std::string type_of(const Node& node) const;
  /// The name of the field at `offset`, or else empty.
  [[nodiscard]] std::string field_of(const Node& node, uint64_t offset) const;
  /// The start of the text that a string holds.
  [[nodiscard]] std::optional<std::string> text_of(const Node& node) const;

 private:
  [[nodiscard]] Structure::Member member_of(const Node& node, uint64_t offset) const;

  const Graph& graph_;
  std::vector<std::optional<Structure>> structures_;  ///< By the node's id.
};

}  // namespace stanch::inspect
