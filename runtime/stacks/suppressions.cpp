#include "runtime/stacks/suppressions.h"

#include "base/files.h"
#include "base/log.h"

namespace stanch {
namespace {

constexpr size_t kLargestFile = 16 * kMiB;

struct NamedFrame {
  SourceFrame source;
  const Module* module;
};

/// With `*` and `?`. An end that is open matches anything.
bool matches(std::string_view pattern, std::string_view text, bool open_start = false, bool open_end = false) {
  std::optional<std::pair<std::string_view, std::string_view>> retry;
  if (open_start) retry = {pattern, text};
  for (;;) {
    if (pattern.empty() && (text.empty() || open_end)) return true;
    if (pattern.starts_with('*')) {
      pattern.remove_prefix(1);
      retry = {pattern, text};
    } else if (!pattern.empty() && !text.empty() && (pattern.front() == '?' || pattern.front() == text.front())) {
      pattern.remove_prefix(1);
      text.remove_prefix(1);
    } else if (retry && !retry->second.empty()) {
      retry->second.remove_prefix(1);
      std::tie(pattern, text) = *retry;
    } else {
      return false;
    }
  }
}

Path path_of(const NamedFrame& frame) { return frame.module != nullptr ? frame.module->path() : Path(); }

bool matches_frame(std::string_view pattern, const NamedFrame& frame) {
  const std::string_view label = take_until(pattern, ':');
  pattern = trim(pattern);
  if (same_letters(label, "obj")) return matches(pattern, path_of(frame).view());
  if (same_letters(label, "fun"))
    return matches(pattern, frame.source.symbol) || matches(pattern, frame.source.function) ||
           (!frame.source.bare_name.empty() && matches(pattern, frame.source.bare_name)) ||
           (frame.source.is_inlined && pattern == "UnknownInlinedFun") ||
           (pattern == "(below main)" && frame.module != nullptr && frame.module->name.view().ends_with("/libc.so.6"));
  std::string_view place = file_name_of(frame.source.place);
  return matches(pattern, place) || matches(pattern, take_until(place, ':'));
}

/// Like matches(), with "..." for `*`: only the latest one is tried again, so the time is never exponential.
bool matches_stack(std::span<const std::string_view> patterns, std::span<const NamedFrame> frames) {
  std::optional<std::pair<decltype(patterns), decltype(frames)>> retry;
  while (!patterns.empty()) {
    if (patterns.front() == "...") {
      patterns = patterns.subspan(1);
      retry = {patterns, frames};
    } else if (!frames.empty() && matches_frame(patterns.front(), frames.front())) {
      patterns = patterns.subspan(1);
      frames = frames.subspan(1);
    } else if (retry && !retry->second.empty()) {
      retry->second = retry->second.subspan(1);
      std::tie(patterns, frames) = *retry;
    } else {
      return false;
    }
  }
  return true;
}

/// Valgrind's stacks begin with the allocator's own function. Ours begin with its caller.
bool names_the_allocator(std::string_view pattern) {
  if (!same_letters(take_until(pattern, ':'), "fun")) return false;
  pattern = trim(pattern);
  constexpr std::array kNames{"malloc",         "calloc",        "realloc", "reallocarray", "memalign",
                              "posix_memalign", "aligned_alloc", "valloc",  "free"};
  return std::ranges::any_of(kNames, [&](const char* name) { return matches(pattern, name); }) ||
         std::ranges::any_of(std::array{"_Znw", "_Zna", "_Zdl", "_Zda"},
                             [&](const char* start) { return pattern.starts_with(start); });
}

bool matches_anywhere(std::string_view pattern, const NamedFrame& frame) {
  const bool open_start = !pattern.starts_with('^');
  const bool open_end = !pattern.ends_with('$');
  pattern.remove_prefix(open_start ? 0 : 1);
  pattern.remove_suffix(open_end ? 0 : 1);
  std::string_view place = frame.source.place;
  const Path path = path_of(frame);
  return std::ranges::any_of(std::array{frame.source.function, take_until(place, ':'), path.view()},
                             [&](std::string_view text) { return matches(pattern, text, open_start, open_end); });
}

/// 0 for another tool's, and for errors that check mode does not look for.
unsigned kinds_named(std::string_view line) {
  const std::string_view tools = take_until(line, ':');
  line = trim(line);
  if (!matches("emcheck", tools, true, true) && !same_letters(tools, "memcheck")) return 0;
  if (same_letters(line, "Leak")) return Suppressions::kAnyLeak;
  if (same_letters(line, "Free")) return Suppressions::kBadFree;
  if (same_letters(line, "Overlap")) return Suppressions::kOverlap;
  if (same_letters(line, "Param")) return Suppressions::kBadAccess | Suppressions::kUninitialised;
  if (line.starts_with("Addr")) return Suppressions::kBadAccess;
  return line.starts_with("Value") || line == "Cond" ? Suppressions::kUninitialised : 0;
}

std::optional<unsigned> leak_kinds(std::string_view list) {
  unsigned kinds = 0;
  constexpr auto kWords =
      std::to_array<std::pair<std::string_view, unsigned>>({{"definite", Suppressions::kDefiniteLeak},
                                                            {"indirect", Suppressions::kIndirectLeak},
                                                            {"possible", Suppressions::kPossibleLeak},
                                                            {"all", Suppressions::kAnyLeak},
                                                            {"reachable", 0},
                                                            {"none", 0}});
  while (!list.empty()) {
    const std::string_view word = trim(take_until(list, ','));
    const auto* known = std::ranges::find_if(kWords, [&](const auto& each) { return same_letters(each.first, word); });
    if (known == kWords.end()) return std::nullopt;
    kinds |= known->second;
  }
  return kinds;
}

}  // namespace

Line Suppressions::parse(std::string_view file, uint32_t& line) {
  enum class Wanted : uint8_t { kRule, kName, kKind, kFrame } wanted = Wanted::kRule;
  Rule rule;
  for (std::string_view rest = file; !rest.empty();) {
    ++line;
    const std::string_view text = trim(take_until(rest, '\n'));
    std::string_view value = text;
    const std::string_view label = take_until(value, ':');
    const auto is = [&](std::string_view word) { return same_letters(label, word) && label != text; };
    if (text.empty() || text.starts_with('#')) continue;
    if (wanted == Wanted::kRule) {
      if (is("leak") && !trim(value).empty()) {
        rules_.push_back({kAnyLeak, 0, 0, trim(value)});
      } else if (text != "{") {
        return Line("expected { or leak:PATTERN, not ", Quoted{text});
      }
      wanted = text == "{" ? Wanted::kName : Wanted::kRule;
    } else if (wanted == Wanted::kName) {
      wanted = Wanted::kKind;
    } else if (wanted == Wanted::kKind) {
      if (label == text || is("fun") || is("obj"))
        return Line("expected a kind such as Memcheck:Leak, not ", Quoted{text});
      rule = {kinds_named(text), patterns_.size(), 0, {}};
      wanted = Wanted::kFrame;
    } else if (text == "}") {
      if (rule.patterns == 0) return Line("a suppression has no frames");
      rules_.push_back(rule);
      wanted = Wanted::kRule;
    } else if (is("match-leak-kinds")) {
      if (!leak_kinds(value))
        return Line("expected definite, indirect, possible, reachable or all, not ", Quoted{trim(value)});
      rule.kinds &= *leak_kinds(value);
    } else if (is("fun") || is("obj") || is("src") || text == "...") {
      rule.patterns += patterns_.push_back(text) ? 1 : 0;
    } else if (rule.kinds != 0 &&
               (rule.kinds != (kBadAccess | kUninitialised) || rule.patterns != 0)) {  // Param names its call.
      return Line("expected fun:, obj:, src:, ... or }, not ", Quoted{text});
    }
  }
  return wanted == Wanted::kRule ? Line() : Line("it is cut short: there is no }");
}

void Suppressions::load(const Path& paths) {
  for (std::string_view rest = paths.view(); !rest.empty();) load_one(Path(take_until(rest, '\n')));
}

void Suppressions::load_one(const Path& path) {
  uint32_t line = 0;
  const size_t earlier_rules = rules_.size();
  const int error = files_ < texts_.size()
                        ? read_edited_text(open_named(path.c_str(), O_RDONLY), kLargestFile, texts_[files_++])
                        : EMFILE;
  const Line problem = error != 0 ? Line(Errno{error}) : parse(texts_[files_ - 1].view(), line);
  if (problem.empty()) return;
  rules_.resize(earlier_rules);
  log::write(Line("suppressions ", Quoted{path.view()}, line != 0 ? Line(", line ", line).view() : "", ": ",
                  problem.view(), "; nothing is suppressed by it")
                 .view());
}

bool Suppressions::covers(Kind kind, std::span<const CodeAddress> stack, const Symbols& symbols,
                          bool is_of_call) const {
  if (empty()) return false;
  BoundedVector<NamedFrame, 128> frames;
  BoundedVector<NamedFrame, 64> whole_frames;  // For a suppression that was made without debug information.
  for (const CodeAddress address : stack) {
    symbols.for_each_frame(address, [&](const SourceFrame& frame) {
      if (!frames.full()) frames.push_back({frame, address.module()});
      if (!whole_frames.full() && !frame.is_inlined) whole_frames.push_back({frame, address.module()});
    });
  }
  return std::ranges::any_of(rules_, [&](const Rule& rule) {
    if ((rule.kinds & kind) == 0) return false;
    if (!rule.anywhere.empty())
      return std::ranges::any_of(frames,
                                 [&](const NamedFrame& frame) { return matches_anywhere(rule.anywhere, frame); });
    const std::span patterns(patterns_.begin() + rule.first_pattern, rule.patterns);
    const bool names_callee = is_of_call || names_the_allocator(patterns.front());
    return std::ranges::any_of(std::array<std::span<const NamedFrame>, 2>{frames, whole_frames}, [&](auto each) {
      return matches_stack(patterns, each) ||
             (names_callee && patterns.size() > 1 && matches_stack(patterns.subspan(1), each)) ||
             (patterns.size() == 1 && names_the_allocator(patterns.front()));
    });
  });
}

Document Suppressions::block_for(Kind kind, size_t size, std::span<const CodeAddress> stack, const Symbols& symbols,
                                 bool is_of_call) {
  Document block;
  block << "{\n   <insert_a_suppression_name_here>\n   Memcheck:";
  if ((kind & kAnyLeak) != 0) {
    block << "Leak\n   match-leak-kinds: "
          << (kind == kDefiniteLeak   ? "definite"
              : kind == kIndirectLeak ? "indirect"
                                      : "possible");
  } else if (kind == kBadAccess) {
    block << "Addr" << (std::has_single_bit(size) && size <= 32 && !is_of_call ? size : 1);
  } else {
    block << (kind == kBadFree ? "Free" : kind == kOverlap ? "Overlap" : "Cond");
  }
  if (is_of_call || (kind & (kAnyLeak | kBadFree)) != 0) block << "\n   fun:*";
  if (stack.empty()) block << "\n   ...";
  bool is_in_main = false;
  for (const CodeAddress address : stack.first(std::min<size_t>(stack.size(), 8))) {
    symbols.for_each_frame(address, [&](const SourceFrame& frame) {
      if (std::exchange(is_in_main, is_in_main || frame.symbol == "main")) return;
      if (const std::string_view name = frame.is_inlined ? frame.bare_name : frame.symbol; !name.empty()) {
        block << "\n   fun:" << name;
      } else {
        Path path = address.module() != nullptr ? address.module()->path() : Path();
        // Valgrind follows symbolic links, and so knows a library by a longer name.
        block << "\n   obj:*" << Escaped{file_name_of(path.view())} << '*';
      }
    });
  }
  block << "\n}\n";
  return block;
}

}  // namespace stanch
