#include "tools/inspect/traces/function_body.h"

#include <algorithm>
#include <cctype>
#include <map>
#include <optional>
#include <utility>

namespace stanch::inspect {
namespace {

struct Token {
  std::string text;
  int line = 0;
  bool is_conditional = false;  ///< It lies between #if and #endif.
};

bool is_word_letter(char letter) { return std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '_'; }

size_t token_length(std::string_view rest) {
  if (rest[0] == '"' || rest[0] == '\'') {
    size_t end = 1;
    while (end < rest.size() && rest[end] != rest[0]) end += rest[end] == '\\' ? 2 : 1;
    return std::min(end + 1, rest.size());
  }
  if (is_word_letter(rest[0])) {
    const bool is_number = !is_identifier(rest);
    const auto goes_on = [&](char letter) { return is_word_letter(letter) || (is_number && letter == '\''); };
    return static_cast<size_t>(std::ranges::find_if_not(rest, goes_on) - rest.begin());
  }
  const std::string_view pair = rest.substr(0, 2);
  const bool compares =
      pair.size() == 2 && pair[1] == '=' && std::string_view("=!<>+-*/|&").find(pair[0]) != std::string_view::npos;
  return compares || pair == "::" || pair == "->" || pair == "&&" ? 2 : 1;
}

std::vector<Token> tokenise(std::span<const std::string> source, int first_line) {
  constexpr int kLongestFunction = 20'000;
  std::vector<Token> tokens;
  bool is_in_comment = false;
  bool is_in_directive = false;
  int conditions = 0;
  for (int line = first_line; line <= std::min<int64_t>(std::ssize(source), first_line + kLongestFunction); ++line) {
    std::string_view rest = source[static_cast<size_t>(line) - 1];
    if (is_in_directive || (!is_in_comment && rest.starts_with('#'))) {
      const std::string_view name = rest.substr(std::min(rest.find_first_not_of("# \t"), rest.size()));
      if (!is_in_directive) conditions += name.starts_with("if") ? 1 : name.starts_with("endif") ? -1 : 0;
      is_in_directive = rest.ends_with('\\');
      continue;
    }
    while (!rest.empty() && (is_in_comment || !rest.starts_with("//"))) {
      const bool toggles = rest.starts_with(is_in_comment ? "*/" : "/*");
      const bool is_token = !toggles && !is_in_comment && std::isspace(static_cast<unsigned char>(rest[0])) == 0;
      const size_t length = toggles ? 2 : is_token ? token_length(rest) : 1;
      if (is_token) tokens.push_back({std::string(rest.substr(0, length)), line, conditions > 0});
      is_in_comment = is_in_comment != toggles;
      rest.remove_prefix(length);
    }
  }
  return tokens;
}

class BodyParser {
 public:
  explicit BodyParser(std::vector<Token> tokens) : tokens_(std::move(tokens)) {}

  std::vector<Statement> run() && {
    // A constructor's initialisers may have braces too, after a name.
    for (bool has_initialisers = false; !is_over();) {
      has_initialisers = has_initialisers || is_at(":");
      if (is_at("{") && !(has_initialisers && is_identifier(tokens_[at_ - 1].text))) break;
      skip_group();
    }
    if (is_over()) return {};
    read_statement(0);
    if (has_failed_ || tokens_[at_ - 1].text != "}") return {};
    open_.insert(open_.end(), returns_.begin(), returns_.end());
    add(Kind::kEnd, at_ - 1);
    for (Statement& each : body_) {
      const auto label =
          each.kind == Kind::kGoto && each.tokens.size() > 1 ? labels_.find(each.tokens[1]) : labels_.end();
      if (label != labels_.end()) each.next.push_back(label->second);
    }
    return std::move(body_);
  }

 private:
  using Kind = Statement::Kind;
  using Open = std::vector<size_t>;

  struct Enclosing {
    std::optional<size_t> selector;  ///< Of a switch. A loop has none.
    Open breaks{};
    Open continues{};
  };

  [[nodiscard]] bool is_over() const { return at_ >= tokens_.size(); }
  [[nodiscard]] bool is_at(std::string_view text, size_t ahead = 0) const {
    return at_ + ahead < tokens_.size() && tokens_[at_ + ahead].text == text;
  }

  /// One token, or all that a bracket encloses.
  void skip_group() {
    for (int depth = 0; !is_over();) {
      const std::string& text = tokens_[at_++].text;
      depth += text == "(" || text == "[" || text == "{" ? 1 : text == ")" || text == "]" || text == "}" ? -1 : 0;
      if (depth <= 0) return;
    }
  }

  void link(const Open& from, size_t to) {
    for (const size_t each : from) body_[each].next.push_back(to);
  }
  void reopen(const Open& more) { open_.insert(open_.end(), more.begin(), more.end()); }

  /// A statement of the tokens from `first` up to here, which follows all that are open.
  size_t add(Kind kind, size_t first) {
    Statement& added =
        body_.emplace_back(Statement{kind, tokens_[first].line, tokens_[std::max(at_, first + 1) - 1].line});
    for (size_t index = first; index < at_; ++index) added.tokens.push_back(tokens_[index].text);
    link(std::exchange(open_, {body_.size() - 1}), body_.size() - 1);
    return body_.size() - 1;
  }

  size_t read_condition() {
    const size_t first = at_;
    while (!is_over() && !is_at("(")) ++at_;
    skip_group();
    return add(Kind::kCondition, first);
  }

  void read_if(int depth) {
    const size_t condition = read_condition();
    read_statement(depth);
    const Open after_branch = std::exchange(open_, {condition});
    if (is_at("else")) ++at_, read_statement(depth);
    reopen(after_branch);
  }

  Enclosing read_enclosed(std::optional<size_t> selector, int depth) {
    enclosing_.push_back({selector});
    read_statement(depth);
    Enclosing done = std::move(enclosing_.back());
    enclosing_.pop_back();
    reopen(done.continues);
    return done;
  }

  void read_loop(size_t condition, int depth) {
    const Open breaks = read_enclosed(std::nullopt, depth).breaks;
    link(std::exchange(open_, breaks), condition);
    const std::vector<std::string>& tokens = body_[condition].tokens;
    const bool is_endless =
        tokens.size() == 5 ? tokens[2] == ";" : tokens.size() == 4 && (tokens[2] == "1" || tokens[2] == "true");
    is_endless ? void(body_[condition].kind = Kind::kNoCode) : open_.push_back(condition);
  }

  void read_do(int depth) {
    const size_t head = add(Kind::kNoCode, at_++);
    const Open breaks = read_enclosed(std::nullopt, depth).breaks;
    if (!is_over()) link({read_condition()}, head);
    reopen(breaks);
  }

  void read_switch(int depth) {
    const size_t selector = read_condition();
    open_.clear();
    reopen(read_enclosed(selector, depth).breaks);
    open_.push_back(selector);
  }

  void read_label() {
    const size_t first = at_;
    const bool is_case = is_at("case") || is_at("default");
    while (!is_over() && tokens_[at_++].text != ":") continue;
    const auto owner =
        std::find_if(enclosing_.rbegin(), enclosing_.rend(), [](const Enclosing& each) { return each.selector; });
    if (is_case && owner != enclosing_.rend()) open_.push_back(owner->selector.value_or(0));
    labels_[tokens_[first].text] = add(Kind::kNoCode, first);
  }

  /// Any statement before a handler may have thrown.
  void read_handler(int depth) {
    const Open before = open_;
    for (size_t index = try_began_; index < body_.size(); ++index) open_.push_back(index);
    body_[read_condition()].kind = Kind::kNoCode;
    read_statement(depth);
    reopen(before);
  }

  void read_plain(int depth) {
    const size_t first = at_;
    const std::string word = tokens_[first].text;
    // A macro that stands for the head of a loop is followed by a block.
    if (is_at("(", 1) && word != "return") {
      ++at_, skip_group();
      if (is_at("{")) return read_loop(add(Kind::kCondition, first), depth);
    }
    while (!is_over() && !is_at(";") && !is_at("}")) skip_group();
    at_ += is_at(";") ? 1 : 0;
    const bool leaves_loop = word == "break" || word == "continue";
    const size_t added = add(word == "return" ? Kind::kReturn : word == "goto" ? Kind::kGoto : Kind::kPlain, first);
    if (word == "return") returns_.push_back(added);
    const auto target = std::find_if(enclosing_.rbegin(), enclosing_.rend(),
                                     [&](const Enclosing& each) { return word == "break" || !each.selector; });
    if (leaves_loop && target != enclosing_.rend())
      (word == "break" ? target->breaks : target->continues).push_back(added);
    if ((leaves_loop || word == "return" || word == "goto" || word == "throw") && !tokens_[first].is_conditional)
      open_.clear();
  }

  void read_statement(int depth) {
    constexpr int kDeepest = 400;
    has_failed_ = has_failed_ || is_over() || ++depth > kDeepest;
    if (has_failed_) return void(at_ = tokens_.size());
    if (is_at("{")) {
      for (++at_; !has_failed_ && !is_at("}");) read_statement(depth);
      at_ += has_failed_ ? 0 : 1;
    } else if (is_at("if")) {
      read_if(depth);
    } else if (is_at("for") || is_at("while")) {
      read_loop(read_condition(), depth);
    } else if (is_at("do")) {
      read_do(depth);
    } else if (is_at("switch")) {
      read_switch(depth);
    } else if (is_at("try")) {
      ++at_, try_began_ = body_.size();
    } else if (is_at("catch")) {
      read_handler(depth);
    } else if (is_at("case") || is_at(":", 1)) {
      read_label();
    } else if (!is_at("}")) {
      read_plain(depth);
    }
  }

  std::vector<Token> tokens_;
  size_t at_ = 0;
  bool has_failed_ = false;
  std::vector<Statement> body_;
  Open open_;  ///< The statements that the next one follows.
  Open returns_;
  std::vector<Enclosing> enclosing_;
  std::map<std::string, size_t> labels_;
  size_t try_began_ = 0;
};

}  // namespace

bool is_identifier(std::string_view token) {
  return !token.empty() && is_word_letter(token[0]) && std::isdigit(static_cast<unsigned char>(token[0])) == 0;
}

bool Statement::has(std::string_view token) const { return std::ranges::find(tokens, token) != tokens.end(); }

std::vector<Statement> read_function_body(std::span<const std::string> source, int line) {
  return line >= 1 ? BodyParser(tokenise(source, line)).run() : std::vector<Statement>();
}

}  // namespace stanch::inspect
