#include "base/option_values.h"
#include "base/profile/profile.h"

namespace stanch::profile {
namespace {

/// No count comes near this, and sums and small multiples of them cannot overflow.
constexpr uint64_t kLargestCount = uint64_t{1} << 56;

std::optional<uint64_t> whole_number(std::string_view word, uint64_t largest = kLargestCount, int base = 10) {
  const std::optional<uint64_t> number = take_number(word, base);
  return word.empty() && number <= largest ? number : std::nullopt;
}

class Parser {
 public:
  explicit Parser(Profile& profile) : profile_(profile) {}

  Problem run(std::string_view text) {
    while (!text.empty()) {
      ++line_;
      if (Problem problem = read_line(take_until(text, '\n'))) return problem;
    }
    if (stage_ != Stage::kStart && stage_ != Stage::kEnded) return fail("it is cut short: there is no \"end\" line");
    (stage_ == Stage::kStart ? profile_.opening_comments : profile_.closing_comments) = take_comments();
    return profile_.is_out_of_memory() || comments_.failed() ? Problem(0, Errno{ENOMEM}) : Problem();
  }

 private:
  enum class Stage : uint8_t { kStart, kModules, kSite, kEnded };

  template <class... Parts>
  [[nodiscard]] Problem fail(const Parts&... parts) const {
    return Problem(line_, parts...);
  }

  Problem read_line(std::string_view whole) {
    const size_t mark = std::min(whole.find('#'), whole.size());
    rest_ = {whole.data(), mark};
    whole.remove_prefix(mark);
    const std::string_view keyword = take_word(rest_);
    const Problem problem = keyword.empty() ? Problem() : read_statement(keyword);
    if (problem) return problem;
    if (const std::string_view extra = take_word(rest_); !extra.empty())
      return fail("unexpected ", Quoted{extra}, " after ", Quoted{keyword});
    if (!whole.empty()) comments_ << trim(whole) << '\n';
    // A comment goes with the site of the statement that it is on, or else of the next one.
    if (!keyword.empty() && stage_ == Stage::kSite) site_comments_size_ = comments_.size();
    return {};
  }

  Problem read_statement(std::string_view keyword) {
    const auto is = [&](std::string_view word) { return same_letters(keyword, word); };
    if (stage_ == Stage::kStart) return is(kFormatName) ? read_version() : fail("it is not a Stanch profile");
    if (stage_ == Stage::kEnded)
      return fail("there is text after \"end\"; to join profiles, use stanch-inspect profile");
    if (const auto* role = std::ranges::find_if(kRoleNames, is); role != kRoleNames.end())
      return read_module(static_cast<Role>(role - kRoleNames.begin()));
    if (is("site") || is("end")) {
      if (Problem problem = stage_ == Stage::kSite ? finish_site() : Problem()) return problem;

      stage_ = is("site") ? Stage::kSite : Stage::kEnded;
      return is("site") ? begin_site() : Problem();
    }
    if (stage_ != Stage::kSite) return fail("expected program, helper, library, site or end, not ", Quoted{keyword});
    if (is("stack")) return read_stack();
    if (is("run")) return read_run();
    if (is("policy")) return read_policy();
    if (is("guard")) return read_guard();
    if (is("capacity")) return read_number("capacity", 1, kLargestCapacity, site_.capacity);
    if (is("largest")) return read_number("largest", 0, kLargestCount, site_.largest);
    return fail("expected policy, guard, capacity, largest, stack, run, site or end, not ", Quoted{keyword});
  }

  Problem read_version() {
    const std::string_view version = take_word(rest_);
    if (whole_number(version) != kVersion)
      return fail("it has format version ", Quoted{version}, ", and this Stanch reads version ", kVersion);
    stage_ = Stage::kModules;
    profile_.opening_comments = take_comments();
    return {};
  }

  Problem read_module(Role role) {
    const std::string_view name = take_word(rest_);
    const std::string_view digits = take_word(rest_);
    const std::string_view escaped_path = take_word(rest_);
    if (escaped_path.empty()) return fail("expected a name, a build id and a path");
    if (digits.size() > 64 || digits.find_first_not_of("0123456789abcdefABCDEF") != std::string_view::npos)
      return fail(Quoted{digits}, " is not a build id");
    Text<65> build_id;
    for (const char digit : digits) build_id << lower_case(digit);
    if (find_module(name) || profile_.find_build(build_id.view()) != nullptr)
      return fail("module ", Quoted{name}, " is listed twice");
    if (profile_.modules.size() == kMostModules) return fail("it is too large: more than ", kMostModules, " modules");
    profile_.modules.push_back({profile_.keep(name), profile_.keep(build_id.view()),
                                profile_.keep(unescape(escaped_path).view()), role, line_});
    return {};
  }

  static Path unescape(std::string_view text) {
    Path plain;
    while (!text.empty()) {
      const auto byte = text.size() >= 3 && text[0] == '%' ? whole_number({&text[1], 2}, 255, 16) : std::nullopt;
      plain << (byte ? static_cast<char>(*byte) : text[0]);
      text.remove_prefix(byte ? 3 : 1);
    }
    return plain;
  }

  [[nodiscard]] std::optional<uint16_t> find_module(std::string_view name) const {
    for (size_t index = 0; index < profile_.modules.size(); ++index) {
      if (profile_[profile_.modules[index].name] == name) return index;
    }
    return std::nullopt;
  }

  Problem begin_site() {
    site_ = {};
    site_.line = line_;
    stack_.clear();
    has_policy_ = false;
    return read_number("a site's number", 1, UINT32_MAX, site_.number);
  }

  Problem read_number(std::string_view what, uint64_t least, uint64_t most, uint64_t& out) {
    const std::string_view word = take_word(rest_);
    const std::optional<uint64_t> number = whole_number(word, most);
    if (!number || *number < least)
      return fail(what, " is ", Quoted{word}, ": expected a whole number from ", least, " to ", most);
    out = *number;
    return {};
  }

  Problem read_policy() {
    const std::string_view word = take_word(rest_);
    const auto* name =
        std::ranges::find_if(kPolicyNames, [&](std::string_view each) { return same_letters(each, word); });
    if (name == kPolicyNames.end())
      return fail("policy is ", Quoted{word}, ": expected auto, jemalloc, age-segregated or cyclic");
    if (std::exchange(has_policy_, true)) return fail("site ", site_.number, " has two policies");
    site_.pinned = static_cast<Policy>(name - kPolicyNames.begin());
    return {};
  }

  Problem read_guard() {
    const std::string_view word = take_word(rest_);
    return parse_choice(word, {{"on", true}, {"off", false}}, site_.is_guarded)
               ? Problem()
               : fail("guard is ", Quoted{word}, ": expected on or off");
  }

  Problem read_stack() {
    for (std::string_view word = take_word(rest_); !word.empty(); word = take_word(rest_)) {
      const size_t plus = word.rfind('+');
      std::string_view digits = word;
      digits.remove_prefix(plus + 1);
      const bool has_prefix =
          plus != std::string_view::npos && same_letters({digits.data(), std::min<size_t>(2, digits.size())}, "0x");
      digits.remove_prefix(has_prefix ? 2 : 0);
      const std::optional<uint64_t> offset = whole_number(digits, (uint64_t{1} << 47) - 1, 16);
      if (!has_prefix || !offset) return fail(Quoted{word}, " is not a frame: expected MODULE+0xOFFSET");
      const std::optional<uint16_t> module = find_module({word.data(), plus});
      if (!module) return fail("the module of ", Quoted{word}, " is not listed above");
      if (stack_.full()) return fail("a stack has more than ", kMostFrames, " frames");
      stack_.push_back({*offset, *module});
    }
    return {};
  }

  Problem read_run() {
    TrainingRun run;
    const std::string_view id = take_word(rest_);
    if (!whole_number(id, UINT64_MAX, 16)) return fail(Quoted{id}, " is not a run's id");
    run.id = *whole_number(id, UINT64_MAX, 16);
    for (const auto& [name, field] : kRunFields) {
      const std::string_view word = take_word(rest_);
      std::string_view value = word;
      const std::optional<uint64_t> number =
          same_letters(take_until(value, '='), name) ? whole_number(value) : std::nullopt;
      if (!number) return fail("expected ", name, "=NUMBER, not ", Quoted{word});
      run.*field = *number;
    }
    if (run.bound == 0 || std::max({run.live, run.bound, run.held}) > run.allocations || run.lost > run.live ||
        run.blind > run.held) {
      return fail("the run's figures contradict each other");
    }
    site_.add_run(run);
    return {};
  }

  Problem finish_site() {
    const auto fail_site = [&](const auto&... parts) { return Problem(site_.line, "site ", site_.number, parts...); };
    if (stack_.empty()) return fail_site(" has no stack");
    if (site_.pinned == Policy::kCyclic && site_.capacity == 0 && site_.runs.empty())
      return fail_site(" is pinned to cyclic with no run to size it by; give it a capacity");
    if (const Site* twin = profile_.find_site(stack_)) return fail_site(" has the same stack as site ", twin->number);
    Site* site = profile_.add_site(stack_, site_.number);
    if (site == nullptr) return Problem(site_.line, "it is too large: more than ", kMostSites, " sites");
    site_.first_frame = site->first_frame;
    site_.depth = site->depth;
    site_.comments = take_comments(std::exchange(site_comments_size_, 0));
    *site = site_;
    return {};
  }

  Words take_comments(size_t size = SIZE_MAX) {
    size = std::min(size, comments_.size());
    const Words words = profile_.keep({comments_.begin(), size});
    std::copy(comments_.begin() + size, comments_.end(), comments_.begin());
    comments_.resize(comments_.size() - size);
    return words;
  }

  Profile& profile_;
  uint32_t line_ = 0;
  std::string_view rest_;  ///< Of the line.
  Stage stage_ = Stage::kStart;
  Document comments_;  ///< Those that have no home yet.
  size_t site_comments_size_ = 0;

  Site site_;
  BoundedVector<ReturnAddress, kMostFrames> stack_;
  bool has_policy_ = false;
};

}  // namespace

Problem parse(std::string_view text, Profile& profile) { return Parser(profile).run(text); }

}  // namespace stanch::profile
