// The memory graph of MG++: the traced heap at one moment, with the time and statement that made each node and edge.
// Rolling back is replaying the trace up to that moment.
#pragma once

#include "tools/inspect/input/trace.h"

namespace stanch::inspect {

/// When something happened, and the stack of the statement that did it.
struct Act {
  uint64_t time = 0;
  uint64_t stack = 0;
};

struct Node {
  enum class Kind : uint8_t { kBlock, kDeclared, kPart };

  size_t id = 0;  ///< From 1 up. The other ids are 0 for none.
  Kind kind{};
  uint64_t address = 0;
  uint64_t size = 0;
  uint64_t site = 0;
  Act made;
  std::optional<Act> freed;
  size_t block = 0;       ///< The one that a part or a declared object is in.
  size_t reuses = 0;      ///< The last node that began at its address.
  size_t moved_from = 0;  ///< By realloc.
  bool is_pool = false;
};

/// An aligned word that has been stored to.
struct Field {
  uint64_t value = 0;
  Act stored;
  size_t pointee = 0;  ///< The block or declared object that it pointed into then.
};

class Graph {
 public:
  /// If it `splits`, a block in which nothing is declared is cut at each address that a pointer targets.
  Graph(const Trace& trace, uint64_t time, bool splits);

  [[nodiscard]] const std::vector<Node>& nodes() const { return nodes_; }
  [[nodiscard]] const Node& node(size_t id) const { return nodes_[id - 1]; }
  /// Of live nodes, by address.
  [[nodiscard]] const std::map<uint64_t, Field>& fields() const { return fields_; }

  /// The live node that holds `address`, or null.
  [[nodiscard]] const Node* node_at(uint64_t address) const;
  /// What the field points to, which may have been freed; or null.
  [[nodiscard]] const Node* target_of(const Field& field) const;

 private:
  using Index = std::map<uint64_t, size_t>;

  void apply(const Record& record);
  Node& add(Node::Kind kind, uint64_t address, uint64_t size, uint64_t site, Act made);
  void free(Index& index, const Record& record);
  void store(const Record& record);
  void move(const Record& record);
  void point(Field& field);
  [[nodiscard]] size_t find(const Index& index, uint64_t address) const;

  bool splits_;
  std::vector<Node> nodes_;
  Index blocks_;  ///< Live blocks and parts.
  Index declared_;
  Index last_at_;
  std::map<uint64_t, Field> fields_;
};

}  // namespace stanch::inspect
