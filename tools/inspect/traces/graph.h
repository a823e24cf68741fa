// The memory graph of MG++: the traced heap at one moment, with the time and statement that made each node and edge.
// Rolling back is replaying the trace up to that moment.
#pragma once

#include "tools/inspect/input/trace.h"

#include <set>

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

/// A store that has run past the end of a node, as MG++ finds it: it was made from within one node, and lands outside.
struct Overflow {
  Act stored;
  size_t from = 0;
  size_t into = 0;  ///< 0 if no node is there.
};

class Graph {
 public:
  /// If it `splits`, a block in which nothing is declared is cut at each address that a pointer targets.
  Graph(const Trace& trace, uint64_t time, bool splits);
  /// Moves on by the trace's next record.
  void apply(const Record& record);

  [[nodiscard]] const std::vector<Node>& nodes() const { return nodes_; }
  [[nodiscard]] const Node& node(size_t id) const { return nodes_[id - 1]; }
  /// Of live nodes, by address.
  [[nodiscard]] const std::map<uint64_t, Field>& fields() const { return fields_; }

  /// The first from each node, and the first from it into another.
  [[nodiscard]] const std::vector<Overflow>& overflows() const { return overflows_; }

  /// The live node that holds `address`, or null.
  [[nodiscard]] const Node* node_at(uint64_t address) const;
  /// What the field points to, which may have been freed; or null.
  [[nodiscard]] const Node* target_of(const Field& field) const;

 private:
  using Index = std::map<uint64_t, size_t>;

  Node& add(Node::Kind kind, uint64_t address, uint64_t size, uint64_t site, Act made);
  void free(Index& index, const Record& record);
  void store(const Record& record);
  /// The block or declared object that holds `address`, or 0.
  [[nodiscard]] size_t whole_at(uint64_t address) const;
  void look_for_overflow(const Record& record);
  void move(const Record& record);
  void point(Field& field);
  [[nodiscard]] size_t find(const Index& index, uint64_t address) const;

  /// Stores by one statement, each of which begins no further on than the last one ended.
  struct StoreRun {
    size_t node = 0;  ///< Where it began.
    uint64_t stack = 0;
    uint64_t end = 0;
    uint64_t stores = 0;
  };

  const Trace& trace_;
  bool splits_;
  StoreRun run_;
  std::vector<Overflow> overflows_;
  std::set<std::pair<size_t, bool>> overflowed_;
  std::vector<Node> nodes_;
  Index blocks_;  ///< Live blocks and parts.
  Index declared_;
  Index last_at_;
  std::map<uint64_t, Field> fields_;
};

}  // namespace stanch::inspect
