#include "tools/inspect/traces/constraints.h"

#include "base/text.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/traces/moments.h"

namespace stanch::inspect {
namespace {

/// One operation on a structure breaks its constraints for about this many events, and mends them again.
constexpr uint64_t kTransientEvents = 24;

const Field* field_of(const Graph& graph, const Node& node, uint64_t offset) {
  const auto found = graph.fields().find(node.address + offset);
  return offset < node.size && found != graph.fields().end() ? &found->second : nullptr;
}

std::string name_of(const Node& node) { return "node " + std::to_string(node.id); }

std::string describe(const Graph& graph, const Node& node, uint64_t offset) {
  const Field* field = field_of(graph, node, offset);
  const Node* target = field != nullptr ? graph.target_of(*field) : nullptr;
  const std::string start = name_of(node) + "+" + std::to_string(offset);
  if (target != nullptr) return start + " points to " + name_of(*target) + (target->freed ? ", which is freed" : "");
  return start + (field == nullptr    ? " was never set"
                  : field->value == 0 ? " is null"
                                      : " holds " + hex_text(field->value) + ", which is in no traced object");
}

void keep_older(std::optional<Violation>& oldest, std::optional<Violation> other) {
  if (other && (!oldest || other->since.time < oldest->since.time)) oldest = std::move(other);
}

}  // namespace

Constraint::Constraint(const std::string& text, const Trace& trace, Symbolizer& symbolizer)
    : text_(Line(Quoted{text}).c_str()), trace_(trace) {
  std::string_view rest = text;
  const std::string_view verb = take_word(rest);
  const std::string_view first = take_word(rest);
  const std::string_view second = take_word(rest);
  constexpr std::array<std::string_view, 4> kVerbs{"points", "mirror", "acyclic", "bounds"};
  const auto* found = std::ranges::find_if(kVerbs, [&](std::string_view each) { return same_letters(verb, each); });
  kind_ = static_cast<Kind>((found - kVerbs.begin()) % kVerbs.size());
  if (found == kVerbs.end() || first.empty() || second.empty() != (kind_ >= Kind::kAcyclic) || !trim(rest).empty())
    throw Failure(text_ +
                  " is not a constraint: expected \"points SITE+OFFSET SITE\", \"mirror SITE+OFFSET SITE+OFFSET\", "
                  "\"acyclic SITE+OFFSET\" or \"bounds SITE\"");
  first_ = member_named(first, kind_ != Kind::kBounds, symbolizer);
  if (kind_ < Kind::kAcyclic) second_ = member_named(second, kind_ == Kind::kMirror, symbolizer);
}

Constraint::Member Constraint::member_named(std::string_view word, bool has_offset, Symbolizer& symbolizer) const {
  Member member;
  if (has_offset) {
    const size_t plus = word.rfind('+');
    std::string_view digits = word.substr(plus + 1);
    const bool is_hex = digits.starts_with("0x");
    digits.remove_prefix(is_hex ? 2 : 0);
    const std::optional<uint64_t> offset = take_number(digits, is_hex ? 16 : 10);
    if (plus == std::string_view::npos || !offset || !digits.empty() || *offset % 8 != 0)
      throw Failure(text_ + ": expected SITE+OFFSET with a multiple of 8, not " + Line(Quoted{word}).c_str());
    member.offset = *offset;
    word = word.substr(0, plus);
  }
  const auto is_named = [&](const SourceFrame& frame) {
    return frame.function == word || frame.function.starts_with(std::string(word) + '(');
  };
  std::set<uint64_t> seen;
  trace_.replay([&](const Record& record) {
    if ((record.tag != trace::Tag::kAllocate && record.tag != trace::Tag::kDeclare) ||
        !seen.insert(record.stack).second)
      return true;
    const bool has_function = std::ranges::any_of(trace_.stack(record.stack), [&](const ReturnAddress& address) {
      return std::ranges::any_of(symbolizer.describe(trace_, address), is_named);
    });
    if (word == "*" || word == std::to_string(record.stack) || has_function) member.sites.insert(record.stack);
    return true;
  });
  if (member.sites.empty())
    throw Failure(text_ + ": no traced site has the number or the function " + Line(Quoted{word}).c_str());
  return member;
}

std::optional<Violation> Constraint::check_field(const Graph& graph, const Node& node, const Member& from,
                                                 const Member& to) const {
  const Field* field = from.sites.contains(node.site) ? field_of(graph, node, from.offset) : nullptr;
  if (field == nullptr || field->value == 0) return std::nullopt;
  const Node* target = graph.target_of(*field);
  // A list's head may be anywhere, so only pointers to traced objects have a mirror image.
  if (target == nullptr && kind_ == Kind::kMirror) return std::nullopt;
  if (target != nullptr && target->freed) return Violation{*target->freed, true, describe(graph, node, from.offset)};
  if (target == nullptr || target->address != field->value || !to.sites.contains(target->site)) {
    const std::string why = target == nullptr                 ? ""
                            : to.sites.contains(target->site) ? ", but not to its start"
                                                              : ", which is of another site";
    return Violation{field->stored, false, describe(graph, node, from.offset) + why};
  }
  const Field* back = field_of(graph, *target, to.offset);
  if (kind_ == Kind::kPoints || (back != nullptr && back->value == node.address)) return std::nullopt;
  return Violation{back != nullptr && back->stored.time > field->stored.time ? back->stored : field->stored, false,
                   describe(graph, node, from.offset) + ", but " + describe(graph, *target, to.offset)};
}

std::optional<Violation> Constraint::cycle_in(const Graph& graph) const {
  const auto link_of = [&](const Node* node) {
    return node != nullptr && !node->freed && first_.sites.contains(node->site) ? field_of(graph, *node, first_.offset)
                                                                                : nullptr;
  };
  const auto next = [&](const Node* node) {
    return link_of(node) != nullptr ? graph.target_of(*link_of(node)) : nullptr;
  };
  std::optional<Violation> oldest;
  std::vector<size_t> walked_from(graph.nodes().size() + 1);
  for (const Node& start : graph.nodes()) {
    const Node* node = &start;
    for (; node != nullptr && walked_from[node->id] == 0; node = next(node)) walked_from[node->id] = start.id;
    if (node == nullptr || walked_from[node->id] != start.id) continue;
    const Node* closer = node;
    size_t length = 1;
    for (const Node* other = next(node); other != node; other = next(other), ++length)
      closer = link_of(other)->stored.time > link_of(closer)->stored.time ? other : closer;
    keep_older(oldest, Violation{link_of(closer)->stored, false,
                                 describe(graph, *closer, first_.offset) + ", which closes a cycle of " +
                                     std::to_string(length)});
  }
  return oldest;
}

std::optional<Violation> Constraint::overflow_in(const Graph& graph) const {
  std::optional<Violation> first;
  for (size_t from = 0; const Overflow& each : graph.overflows()) {
    const Node& node = graph.node(each.from);
    if (!first_.sites.contains(node.site) || (first && each.from != from)) continue;
    from = each.from;
    first = {first ? first->since : each.stored, false,
             "it ran past the end of " + name_of(node) + ", which has " + size_text(node.size) +
                 (each.into != 0 ? ", into " + name_of(graph.node(each.into)) : "")};
  }
  return first;
}

uint64_t Constraint::time_to_check(bool splits) const {
  constexpr uint64_t kMostNodesChecked = 5'000'000;
  constexpr uint64_t kLastingEvents = 4 * kTransientEvents;
  if (kind_ == Kind::kBounds) return trace_.end_time;
  const uint64_t teardown = time_before_teardown(trace_);
  Graph graph(trace_, 0, splits);
  std::optional<uint64_t> broken_at;
  uint64_t next_look = 0;
  trace_.replay([&](const Record& record) {
    if (record.time > teardown) return false;
    graph.apply(record);
    if (record.time < next_look && record.time != teardown) return true;
    next_look = record.time + std::max(kTransientEvents, teardown * graph.nodes().size() / kMostNodesChecked);
    // The teardown's own first stores may come just before its first free.
    const std::optional<Violation> violation = violation_in(graph);
    if (violation && violation->since.time + (record.time == teardown ? 2 : kLastingEvents) < record.time)
      broken_at = record.time;
    return !broken_at;
  });
  return broken_at.value_or(trace_.end_time);
}

std::optional<Violation> Constraint::violation_in(const Graph& graph) const {
  if (kind_ == Kind::kBounds) return overflow_in(graph);
  if (kind_ == Kind::kAcyclic) return cycle_in(graph);
  std::optional<Violation> oldest;
  for (const Node& node : graph.nodes()) {
    if (node.freed) continue;
    keep_older(oldest, check_field(graph, node, first_, second_));
    if (kind_ == Kind::kMirror) keep_older(oldest, check_field(graph, node, second_, first_));
  }
  return oldest;
}

/// Later operations can move the damage, so the search goes back for as long as there was some just before.
std::optional<Violation> Constraint::first_lasting_violation(uint64_t time, bool splits) const {
  constexpr uint64_t kMostReplayedEvents = 30'000'000;
  std::optional<Violation> found = violation_in(Graph(trace_, time, splits));
  for (uint64_t replayed = 0; found && kind_ != Kind::kBounds && replayed < kMostReplayedEvents;
       replayed += found->since.time) {
    const uint64_t before = found->since.time - 1;
    std::optional<Violation> earlier = violation_in(Graph(trace_, before, splits));
    // What is young may be this same operation's work in progress, which in turn may have replaced older damage.
    for (std::optional<Violation> young = earlier;
         young && young->since.time + kTransientEvents > before && kind_ != Kind::kAcyclic;)
      earlier = young = violation_in(Graph(trace_, young->since.time - 1, splits));
    if (!earlier) break;
    found = std::move(earlier);
  }
  return found;
}

}  // namespace stanch::inspect
