#include "tools/inspect/traces/way_out.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <queue>
#include <set>

namespace stanch::inspect {
namespace {

using Kind = Statement::Kind;

// What a path pays for each way in which it does not fit the footprints.
constexpr int kTwinCost = 1;  ///< The footprint is on another statement with the same text.
constexpr int kStrayTargetCost = 3;
constexpr int kStrayReturnCost = 4;
constexpr int kStrayTransferCost = 8;
/// The best path must be better by this much than any with another way out.
constexpr int kMargin = 2;

/// For a statement on the path that has left no footprint.
int unseen_cost(const Statement& statement) {
  if (statement.kind == Kind::kCondition) return 6;
  if (statement.kind == Kind::kReturn) return statement.tokens.size() > 2 ? 1 : 0;
  if (statement.kind != Kind::kPlain) return 0;
  const auto assigns = [](const std::string& token) { return token.ends_with('=') || token == "+" || token == "-"; };
  return statement.has("(") ? 4 : std::ranges::any_of(statement.tokens, assigns) ? 3 : 0;
}

class PathSearch {
 public:
  PathSearch(std::span<const Statement> body, std::span<const Footprint> footprints, int allocation_line)
      : body_(body), allocation_line_(allocation_line) {
    for (const Footprint& each : footprints) {
      Clue clue{{}, each.is_transfer ? kStrayTransferCost : kStrayTargetCost};
      for (const Statement& statement : body.first(body.size() - 1)) {
        if (statement.covers(each.line)) clue.statements.push_back(&statement);
      }
      if (clue.statements.empty()) continue;
      if (clue.statements.front()->kind == Kind::kReturn) clue.stray_cost = std::min(clue.stray_cost, kStrayReturnCost);
      // One statement may branch several times, and that is no stronger a sign that it ran.
      if (!clues_.empty() && clues_.back().statements == clue.statements) {
        clues_.back().stray_cost = std::max(clues_.back().stray_cost, clue.stray_cost);
      } else {
        clues_.push_back(std::move(clue));
      }
    }
  }

  std::optional<WayOut> run() && {
    constexpr size_t kMostStates = 500'000;
    for (size_t index = 0; index < body_.size(); ++index) queue_.push({0, {index, 0, kNone, false}, std::nullopt});
    std::optional<std::pair<int, State>> best;
    for (; !queue_.empty() && (!best || queue_.top().cost < best->first + kMargin);) {
      const Step step = queue_.top();
      queue_.pop();
      if (came_from_.size() > kMostStates) return std::nullopt;
      if (!came_from_.try_emplace(step.to, step.from).second) continue;
      const bool is_whole = body_[step.to.statement].kind == Kind::kEnd && step.to.clues == clues_.size();
      if (is_whole && best && best->second.way_out != step.to.way_out) return std::nullopt;
      if (is_whole && !best) best = {step.cost, step.to};
      expand(step.to, step.cost);
    }
    if (!best) return std::nullopt;
    WayOut way{best->second.way_out != kNone ? best->second.way_out : body_.size() - 1, {}};
    for (std::optional<State> at = best->second; at; at = came_from_.at(*at)) way.path.push_back(at->statement);
    std::ranges::reverse(way.path);
    return way;
  }

 private:
  static constexpr size_t kNone = SIZE_MAX;

  struct Clue {
    std::vector<const Statement*> statements;
    int stray_cost = 0;
  };
  struct State {
    size_t statement = 0;
    size_t clues = 0;  ///< How many are accounted for.
    size_t way_out = kNone;
    bool is_seen = false;
    auto operator<=>(const State&) const = default;
  };
  struct Step {
    int cost = 0;
    State to;
    std::optional<State> from;
    bool operator<(const Step& other) const { return cost > other.cost; }
  };

  void expand(const State& state, int cost) {
    const Statement& statement = body_[state.statement];
    if (state.clues < clues_.size()) {
      const Clue& clue = clues_[state.clues];
      queue_.push({cost + clue.stray_cost, {state.statement, state.clues + 1, state.way_out, state.is_seen}, state});
      const bool is_on_it = std::ranges::count(clue.statements, &statement) != 0;
      const auto is_twin = [&](const Statement* other) { return other->tokens == statement.tokens; };
      if (is_on_it || std::ranges::any_of(clue.statements, is_twin))
        queue_.push(
            {cost + (is_on_it ? 0 : kTwinCost), {state.statement, state.clues + 1, state.way_out, true}, state});
    }
    // A line may hold several statements, and its one clue stands for all of them.
    const bool is_seen =
        state.is_seen || (state.clues != 0 && std::ranges::count(clues_[state.clues - 1].statements, &statement) != 0);
    for (const size_t next : statement.next) {
      size_t way_out = next <= state.statement || statement.covers(allocation_line_) ? kNone : state.way_out;
      if (statement.kind == Kind::kGoto && next > state.statement && way_out == kNone) way_out = state.statement;
      if (statement.kind == Kind::kReturn && !(way_out != kNone && is_last_return(state.statement)))
        way_out = state.statement;
      queue_.push({cost + (is_seen ? 0 : unseen_cost(statement)), {next, state.clues, way_out, false}, state});
    }
  }

  /// A goto is the way out if it leads to the code that cleans up, which nothing but labels and its return end.
  [[nodiscard]] bool is_last_return(size_t index) const {
    return index + 2 == body_.size() || body_[index + 1].kind == Kind::kNoCode;
  }

  std::span<const Statement> body_;
  int allocation_line_;
  std::vector<Clue> clues_;
  std::priority_queue<Step> queue_;
  std::map<State, std::optional<State>> came_from_;
};

/// The variable that a statement assigns to, or whose field it does. It is "*" for a store through a plain pointer, and
/// empty if there is no assignment.
std::string assigned_in(const Statement& statement) {
  auto at = std::ranges::find(statement.tokens, "=");
  if (at == statement.tokens.end() || at == statement.tokens.begin()) return "";
  if (statement.tokens.front() == "*" || !is_identifier(*--at)) return "*";
  while (at - statement.tokens.begin() >= 2 && (at[-1] == "->" || at[-1] == ".")) at -= 2;
  return *at;
}

}  // namespace

std::optional<WayOut> find_way_out(std::span<const Statement> body, std::span<const Footprint> footprints,
                                   int allocation_line) {
  return body.empty() ? std::nullopt : PathSearch(body, footprints, allocation_line).run();
}

bool may_hand_over(std::span<const Statement> body, int allocation_line, const std::optional<WayOut>& way) {
  std::set<std::string> holders;
  for (const Statement& statement : body) {
    if (!statement.covers(allocation_line) || statement.kind == Kind::kEnd) continue;
    if (const std::string name = assigned_in(statement); !name.empty()) holders.insert(name);
    for (size_t index = 1; index < statement.tokens.size(); ++index) {
      if (statement.tokens[index - 1] == "&") holders.insert(statement.tokens[index]);
    }
  }
  std::vector<size_t> every(body.size());
  std::iota(every.begin(), every.end(), 0);
  for (const size_t index : way ? way->path : every) {
    const Statement& statement = body[index];
    const auto value =
        statement.kind == Kind::kReturn ? statement.tokens.begin() : std::ranges::find(statement.tokens, "=");
    if (std::none_of(value, statement.tokens.end(), [&](const std::string& token) { return holders.contains(token); }))
      continue;
    if (statement.kind == Kind::kReturn) return true;
    holders.insert(assigned_in(statement));
  }
  return holders.empty() || holders.contains("*");
}

bool assigns_through_pointer(std::span<const Statement> body, int line) {
  return std::ranges::any_of(body,
                             [&](const Statement& each) { return each.covers(line) && assigned_in(each) == "*"; });
}

}  // namespace stanch::inspect
