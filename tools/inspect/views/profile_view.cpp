#include "tools/inspect/views/profile_view.h"

#include <nlohmann/json.hpp>

#include "base/profile/file.h"
#include "base/profile/pooling.h"
#include "base/profile/verdict.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

using profile::Finding;
using profile::Policy;

constexpr size_t kProfileRows = 10;
constexpr std::array kFindingNames{"untrained", "one-size", "fixed",     "unbounded", "too-short",
                                   "unsampled", "bounded",  "reachable", "lost"};

struct Judged {
  const profile::Site* site;
  profile::Verdict verdict;

  [[nodiscard]] profile::TrainingRun largest_run() const {
    return site->runs.empty() ? profile::TrainingRun{} : site->runs[site->runs.size() - 1];
  }
  /// How many more objects it kept in its largest run than in its smallest.
  [[nodiscard]] uint64_t growth() const {
    return verdict.leaks && verdict.finding > Finding::kFixed
               ? largest_run().live - std::min(largest_run().live, site->runs[0].live)
               : 0;
  }
  [[nodiscard]] bool is_bounded() const { return verdict.finding >= Finding::kBounded; }
  [[nodiscard]] bool is_notable() const { return site->is_guarded || verdict.leaks || verdict.policy != Policy::kAuto; }
};

void require(const profile::Problem& problem, const std::string& path) {
  if (problem) throw Failure(problem.in(path).c_str());
}

void load_all(const ProfileRequest& request, profile::Profile& all) {
  profile::Update update;
  std::vector<profile::Profile> parts(request.files.size());
  for (size_t index = 0; index < parts.size(); ++index)
    require(load(request.files[index].c_str(), parts[index]), request.files[index]);
  if (!request.output.empty()) require(update.begin(request.output.c_str(), all), request.output);
  for (size_t index = 0; index < parts.size(); ++index) {
    if (all.modules.empty() && all.opening_comments.size == 0) {
      all = std::move(parts[index]);  // It keeps its numbers.
    } else {
      require(all.merge(parts[index]), request.files[index]);
    }
  }
  if (!request.output.empty()) require(update.commit(all), request.output);
}

std::string listed(const profile::Site& site, uint64_t profile::TrainingRun::*field) {
  std::string text;
  for (const profile::TrainingRun& run : site.runs) text += (text.empty() ? "" : ", ") + std::to_string(run.*field);
  return text;
}

std::string reason_for(const Judged& judged) {
  const std::string bound = std::to_string(judged.verdict.bound);
  const profile::TrainingRun run = judged.largest_run();
  switch (judged.verdict.finding) {
    case Finding::kUntrained:
      return "No training run has reached it.";
    case Finding::kOneSize:
      return "Its bound is " + bound + " so far, but its runs are too alike in size to show that it holds.";
    case Finding::kFixed:
      return "It allocates no more when there is more work, as a table that is built at start-up does.";
    case Finding::kUnbounded:
      return "It has no bound: larger runs touch older objects.";
    case Finding::kTooShort:
      return "Its bound of " + bound + " is too near its number of allocations to be trusted.";
    case Finding::kUnsampled:
      return "Its bound is " + bound + " so far, but too few of its older objects were watched.";
    case Finding::kBounded:
      return "Its bound is " + bound + ", and it frees its objects.";
    case Finding::kReachable:
      return "Its bound is " + bound + ", but the program still points to its old objects, and may read them one day.";
    case Finding::kLost:
      break;
  }
  return "Its bound is " + bound + ", and nothing points to " + std::to_string(run.lost) + " of the " +
         std::to_string(run.live) + " objects that it kept.";
}

/// Empty if more training would change nothing.
std::string need_of(const Judged& judged) {
  const auto run_of = [](uint64_t allocations) {
    return "a run in which it allocates at least " + std::to_string(allocations) + " times";
  };
  switch (judged.verdict.finding) {
    case Finding::kUntrained:
      return "two runs that reach it, one twice the size of the other";
    case Finding::kOneSize:
      return run_of(std::max(2 * judged.site->runs[0].allocations, 4 * judged.verdict.bound));
    case Finding::kTooShort:
      return run_of(4 * judged.verdict.bound);
    case Finding::kUnsampled:
      return "a longer run, or one with less other work";
    default:
      return "";
  }
}

std::string policy_of(const Judged& judged) {
  if (judged.verdict.policy == Policy::kAuto) return "jemalloc unless it grows";
  std::string text(name_of(judged.verdict.policy));
  if (judged.verdict.policy == Policy::kCyclic)
    text += judged.verdict.needs_proof
                ? ", on a scan's proof"
                : " without proof, " + std::to_string(judged.verdict.capacity) + " objects for each thread";
  return judged.site->pinned != Policy::kAuto ? text + " (pinned)" : text;
}

std::vector<ReturnAddress> stack_in(const profile::Profile& profile, const profile::Site& site) {
  std::vector<ReturnAddress> stack;
  for (const profile::ReturnAddress frame : profile.stack_of(site))
    stack.push_back({size_t{frame.module}, frame.offset});
  return stack;
}

void print_judged(std::ostream& out, const Judged& judged, CyclicRule rule) {
  const profile::Site& site = *judged.site;
  out << "site " << site.number << ": " << policy_of(judged)
      << (site.is_guarded ? "; guarded, since it overflowed or was used after free\n  " : "\n  ") << reason_for(judged)
      << '\n';
  if (site.stacks > 1) out << "  It pools " << site.stacks << " stacks that begin with these frames.\n";
  if (!need_of(judged).empty()) out << "  It needs " << need_of(judged) << ".\n";
  if (judged.verdict.finding == Finding::kReachable && judged.verdict.policy != Policy::kCyclic &&
      rule != CyclicRule::kOff)
    out << "  If it never does, pin it with \"policy cyclic\", or set RUNTIME_CYCLIC=reachable.\n  If it does after "
           "all, it then reads another object's bytes.\n";
  if (site.runs.empty()) return;
  out << "  allocations " << listed(site, &profile::TrainingRun::allocations) << "; kept "
      << listed(site, &profile::TrainingRun::live) << "; bound " << listed(site, &profile::TrainingRun::bound)
      << "; up to " << size_text(site.largest) << " each\n";
}

Json judged_json(const Judged& judged) {
  Json runs = Json::array();
  for (const profile::TrainingRun& run : judged.site->runs) {
    Json& entry = runs.emplace_back();
    for (const auto& [name, field] : profile::kRunFields) entry[std::string(name)] = run.*field;
  }
  const profile::Verdict& verdict = judged.verdict;
  return {{"id", judged.site->number},
          {"policy", name_of(verdict.policy)},
          {"pinned", judged.site->pinned != Policy::kAuto},
          {"guarded", judged.site->is_guarded},
          {"finding", kFindingNames[static_cast<size_t>(verdict.finding)]},
          {"leaks", verdict.leaks},
          {"bound", verdict.finding == Finding::kUnbounded || verdict.bound == 0 ? Json() : Json(verdict.bound)},
          {"capacity", verdict.policy == Policy::kCyclic ? Json(verdict.capacity) : Json()},
          {"proven", verdict.needs_proof},
          {"stacks", judged.site->stacks},
          {"largest_bytes", judged.site->largest},
          {"reason", reason_for(judged)},
          {"needs", need_of(judged).empty() ? Json() : Json(need_of(judged))},
          {"runs", std::move(runs)}};
}

}  // namespace

Json show_profile(std::ostream& out, const ProfileRequest& request, const Display& display, bool json) {
  profile::Profile profile;
  load_all(request, profile);
  pool_stacks(profile);
  Code code;
  for (const profile::Module& module : profile.modules)
    code.modules.push_back({std::string(profile[module.path]), std::string(profile[module.build_id])});

  std::vector<Judged> sites;
  for (const profile::Site& site : profile.sites) sites.push_back({&site, judge(site, request.rule)});
  const auto count = [&](auto test) { return static_cast<size_t>(std::ranges::count_if(sites, test)); };
  const auto with_policy = [&](Policy policy) {
    return count([&](const Judged& each) { return each.verdict.policy == policy; });
  };
  const Json totals{{"sites", sites.size()},
                    {"bounded", count(&Judged::is_bounded)},
                    {"leaking", count([](const Judged& each) { return each.verdict.leaks; })},
                    {"cyclic", with_policy(Policy::kCyclic)},
                    {"cyclic_without_proof", count([](const Judged& each) {
                       return each.verdict.policy == Policy::kCyclic && !each.verdict.needs_proof;
                     })},
                    {"age_segregated", with_policy(Policy::kAgeSegregated)},
                    {"leaks_that_need_training",
                     count([](const Judged& each) { return each.verdict.leaks && !need_of(each).empty(); })}};
  const size_t notable = count(&Judged::is_notable);
  if (display.site && std::erase_if(sites, [&](const Judged& each) { return each.site->number != display.site; }) ==
                          profile.sites.size())
    throw Failure("there is no site " + std::to_string(*display.site) + " in the profile");
  std::ranges::stable_sort(sites, std::greater{}, [](const Judged& each) {
    return std::tuple(each.is_notable(), each.site->pinned != Policy::kAuto,
                      static_cast<double>(each.growth()) * static_cast<double>(each.site->largest),
                      static_cast<double>(each.largest_run().live) * static_cast<double>(each.site->largest),
                      each.largest_run().bytes);
  });
  const size_t shown =
      std::min(sites.size(),
               display.rows.value_or(json ? SIZE_MAX : std::min(kProfileRows, notable != 0 ? notable : kProfileRows)));

  Symbolizer symbolizer;
  StackPrinter stacks(code, symbolizer, display.full_stacks);
  if (json) {
    Json entries = Json::array();
    for (const Judged& judged : std::span(sites).first(shown))
      entries.emplace_back(judged_json(judged))["stack"] = stacks.json(stack_in(profile, *judged.site));
    return {{"totals", totals}, {"sites", std::move(entries)}};
  }
  out << totals["sites"] << " sites: " << totals["bounded"] << " bounded, " << totals["leaking"] << " leaking. "
      << totals["cyclic"] << " become cyclic, and " << totals["age_segregated"] << " age-segregated.\n";
  if (totals["cyclic_without_proof"] != 0)
    out << "Warning: " << totals["cyclic_without_proof"] << " of the cyclic sites reuse memory without proof. "
        << profile::kOverlayRisk << '\n';
  if (totals["leaks_that_need_training"] != 0)
    out << totals["leaks_that_need_training"] << " of those that leak need more training.\n";
  for (const Judged& judged : std::span(sites).first(shown)) {
    constexpr size_t kFramesShown = 8;
    print_judged(out << '\n', judged, request.rule);
    stacks.print(out, stack_in(profile, *judged.site), display.site ? SIZE_MAX : kFramesShown);
  }
  if (shown < sites.size())
    out << '\n'
        << shown << " of " << sites.size() << " sites; --top N or --all lists more, and --site ID a whole stack.\n";
  stacks.print_stripped(out);
  return {};
}

}  // namespace stanch::inspect
