#include "tools/inspect/traces/graph.h"

#include <utility>

#include <cstring>

namespace stanch::inspect {
namespace {

using trace::Tag;

constexpr uint64_t kWord = 8;

}  // namespace

Graph::Graph(const Trace& trace, uint64_t time, bool splits) : trace_(trace), splits_(splits) {
  trace.replay([&](const Record& record) {
    if (record.time <= time) apply(record);
    return record.time <= time;
  });
}

size_t Graph::find(const Index& index, uint64_t address) const {
  const auto after = index.upper_bound(address);
  const size_t id = after != index.begin() ? std::prev(after)->second : 0;
  return id != 0 && address - node(id).address < std::max<uint64_t>(node(id).size, 1) ? id : 0;
}

const Node* Graph::node_at(uint64_t address) const {
  const size_t declared = find(declared_, address);
  const size_t id = declared != 0 ? declared : find(blocks_, address);
  return id != 0 ? &node(id) : nullptr;
}

const Node* Graph::target_of(const Field& field) const {
  if (field.pointee == 0) return nullptr;
  return node(field.pointee).freed ? &node(field.pointee) : node_at(field.value);
}

Node& Graph::add(Node::Kind kind, uint64_t address, uint64_t size, uint64_t site, Act made) {
  Node& added = nodes_.emplace_back(Node{nodes_.size() + 1, kind, address, size, site, made, std::nullopt});
  if (kind != Node::Kind::kPart) added.reuses = std::exchange(last_at_[address], added.id);
  if (added.reuses != 0 && !node(added.reuses).freed) added.reuses = 0;
  (kind == Node::Kind::kDeclared ? declared_ : blocks_)[address] = added.id;
  return added;
}

void Graph::free(Index& index, const Record& record) {
  auto place = index.find(record.address);
  for (const size_t first = place != index.end() ? place->second : 0; place != index.end();
       place = index.erase(place)) {
    Node& part = nodes_[place->second - 1];
    if (part.id != first && (part.kind != Node::Kind::kPart || part.block != first)) return;
    part.freed = {record.time, record.stack};
    fields_.erase(fields_.lower_bound(part.address), fields_.lower_bound(part.address + part.size));
  }
}

void Graph::point(Field& field) {
  const Node* target = node_at(field.value);
  field.pointee = target == nullptr ? 0 : target->kind == Node::Kind::kPart ? target->block : target->id;
  if (!splits_ || target == nullptr || target->kind == Node::Kind::kDeclared || node(field.pointee).is_pool ||
      field.value == target->address)
    return;
  const uint64_t end = target->address + target->size;
  nodes_[target->id - 1].size = field.value - target->address;
  add(Node::Kind::kPart, field.value, end - field.value, node(field.pointee).site, field.stored).block = field.pointee;
}

void Graph::store(const Record& record) {
  for (uint64_t word = record.address / kWord * kWord; word < record.address + record.size; word += kWord) {
    if (node_at(word) == nullptr) continue;
    Field& field = fields_[word];
    const uint64_t first = std::max(word, record.address);
    std::memcpy(reinterpret_cast<char*>(&field.value) + (first - word), &record.bytes[first - record.address],
                std::min(word + kWord, record.address + record.size) - first);
    field.stored = {record.time, record.stack};
    point(field);
  }
}

size_t Graph::whole_at(uint64_t address) const {
  const Node* found = node_at(address);
  return found == nullptr ? 0 : found->kind == Node::Kind::kPart ? found->block : found->id;
}

/// The trace has no registers, so a store is known to come from a node if it begins there, or goes on from stores that
/// did. Blocks have gaps between them, so one that lands just past a block has come from that.
void Graph::look_for_overflow(const Record& record) {
  constexpr uint64_t kGap = 32;
  constexpr uint64_t kLongestOverlap = 128;
  const size_t first = whole_at(record.address);
  const size_t last = whole_at(record.address + std::max<uint64_t>(record.size, 1) - 1);
  const auto is_same_statement = [&] {
    const Stack one = trace_.own_part(record.stack);
    const Stack other = trace_.own_part(run_.stack);
    return record.stack == run_.stack ? run_.stores > 1
                                      : one.size() < trace_.stack(record.stack).size() && !one.empty() &&
                                            !other.empty() && one.front().offset == other.front().offset;
  };
  const bool is_next = run_.node != 0 && run_.end - record.address <= kLongestOverlap;
  const bool goes_on = is_next && (first == run_.node ? record.stack == run_.stack : is_same_statement());
  size_t from = goes_on ? run_.node : first;
  for (uint64_t back = 1; from == 0 && back <= kGap; ++back) from = whole_at(record.address - back);
  run_ = {from, record.stack, record.address + record.size, goes_on ? run_.stores + 1 : 1};
  // A pool's own code writes between its pieces, and across them.
  if (from == 0 || last == from || node(from).is_pool) return;
  const size_t into = last != node(from).block ? last : 0;
  if (overflowed_.emplace(from, into != 0).second) overflows_.push_back({{record.time, record.stack}, from, into});
}

void Graph::move(const Record& record) {
  const size_t from = find(blocks_, record.source);
  const size_t to = find(blocks_, record.address);
  if (from == 0 || to == 0) return;
  nodes_[to - 1].moved_from = from;
  const std::vector<std::pair<uint64_t, Field>> moved(fields_.lower_bound(record.source),
                                                      fields_.lower_bound(record.source + record.size));
  for (const auto& [address, field] : moved) fields_[address - record.source + record.address] = field;
}

void Graph::apply(const Record& record) {
  const Act act{record.time, record.stack};
  if (record.tag == Tag::kAllocate) add(Node::Kind::kBlock, record.address, record.size, record.stack, act);
  if (record.tag == Tag::kFree) free(blocks_, record);
  if (record.tag == Tag::kUndeclare) free(declared_, record);
  if (record.tag == Tag::kStore) look_for_overflow(record), store(record);
  if (record.tag != Tag::kStore && record.tag != Tag::kLoad) run_ = {};
  if (record.tag == Tag::kMove) move(record);
  if (record.tag != Tag::kDeclare) return;
  size_t block = find(blocks_, record.address);
  if (block != 0 && node(block).kind == Node::Kind::kPart) block = node(block).block;
  if (block != 0) nodes_[block - 1].is_pool = true;
  add(Node::Kind::kDeclared, record.address, record.size, record.stack, act).block = block;
}

}  // namespace stanch::inspect
