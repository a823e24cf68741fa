// stanch: runs a command under the runtime, and says what the runtime can do here.
#include <CLI/CLI.hpp>
#include <iostream>
#include <map>

#include "base/options.h"
#include "tools/inspect/input/health.h"
#include "tools/inspect/input/words.h"
#include "tools/self_description.h"
#include "tools/stanch/doctor.h"
#include "tools/stanch/run.h"
#include "tools/stanch/why.h"
#include "tools/suggestions.h"

namespace stanch::tools {
namespace {

constexpr int kUsageError = 2;

constexpr std::string_view kManualEnd = R"(.SH EXIT STATUS
The command's own. The launcher's failures are 2 (usage), 125 (cannot start), 126 (cannot execute) and 127 (not found).
.SH SEE ALSO
.BR stanch\-inspect (1),
and the manual in share/doc/stanch/docs.
)";

std::string flag_for(const OptionSpec& spec) {
  std::string flag = "--";
  for (const char letter : spec.name) flag += letter == '_' ? '-' : lower_case(letter);
  return flag;
}

/// Every command accepts every option, and its help lists those that bear on it.
bool bears_on(const OptionSpec& spec, const std::string& command) {
  static const std::map<std::string, std::string> kOptionsOf{
      {"run",
       " MODE PROFILE CYCLIC RECLAIM OBLIVIOUS GUARD_MS GUARD_SIDE STALE_MS SPILL_DIR SPILL_LIMIT SPILL_DIR_LIMIT "
       "MEMORY_LIMIT CACHE UFFD PAUSE RESTART SCRIPTS REPORT LOG "},
      {"train", " PROFILE CYCLIC PAUSE LOG "},
      {"check",
       " PROFILE OBLIVIOUS GUARD_SIDE SUPPRESSIONS GEN_SUPPRESSIONS QUIET ERROR_EXITCODE UNINIT SITES PAUSE REPORT "
       "LOG "},
      {"why", " PROFILE SITES TRACE PAUSE LOG "},
      {"trace", " PROFILE SITES TRACE TRACE_LIMIT LOG "},
      {"doctor", " STALE_MS SPILL_DIR SPILL_LIMIT MEMORY_LIMIT UFFD PAUSE "}};
  return kOptionsOf.at(command).find(' ' + std::string(spec.name) + ' ') != std::string::npos;
}

/// Each flag checks its value and sets its variable, so the library reads flags and variables alike.
void add_option_flags(CLI::App& command) {
  for (const OptionSpec& spec : option_specs()) {
    const std::string variable = std::string(kOptionPrefix).append(spec.name);
    const auto store = [&spec, variable](const std::string& value) {
      Options parsed;
      if (!set_option(parsed, spec, value)) {
        throw CLI::ValidationError(flag_for(spec), Line(Quoted{value}, " is not valid: expected ", spec.valid).c_str());
      }
      // The command may change directory before it starts others.
      const bool is_path = spec.path != nullptr && !(parsed.*spec.path).empty();
      std::string text = is_path ? (parsed.*spec.path).c_str() : value;
      if (static std::string earlier; spec.name == "SUPPRESSIONS") {
        is_path ? void(earlier.append(earlier.empty() ? "" : "\n").append(text)) : earlier.clear();
        text = earlier;
        if (!set_option(parsed, spec, text))
          throw CLI::ValidationError(flag_for(spec), "the paths are too long together");
      }
      setenv(variable.c_str(), text.c_str(), 1);
    };
    const bool is_switch = spec.placeholder == "on|off";
    const std::string help =
        Line(spec.help, "\n(", variable, is_switch ? "=on" : Line(", default ", spec.fallback).view(), ')').c_str();
    CLI::Option* option =
        is_switch
            ? command.add_flag((spec.name == "QUIET" ? "-q{on}," : "") + flag_for(spec) + "{on}", help)
            : command.add_option(flag_for(spec), CLI::callback_t(), help)->type_name(std::string(spec.placeholder));
    option->multi_option_policy(CLI::MultiOptionPolicy::TakeAll)->each(store);
    if (!bears_on(spec, command.get_name())) option->group("");
  }
}

/// Where the command to run begins: after "--", or at the first word that is neither a flag nor a flag's value.
/// CLI11 never sees it, so its own flags and brackets are left alone.
size_t find_command(const CLI::App& app, std::span<char*> words) {
  const auto named =
      app.get_subcommands([&](const CLI::App* each) { return words.size() > 1 && each->get_name() == words[1]; });
  if (named.empty() || named[0]->get_name() == "doctor" || named[0]->get_name() == "health") return words.size();
  const CLI::App& subcommand = *named[0];
  size_t at = 2;
  while (at < words.size() && words[at][0] == '-') {
    const std::string_view word = words[at++];
    if (word == "--") break;
    const CLI::Option* option = subcommand.get_option_no_throw(std::string(word));
    if (option != nullptr && option->get_items_expected_max() != 0) ++at;
  }
  return std::min(at, words.size());
}

int show_health(const std::vector<std::string>& processes) {
  try {
    const std::vector<inspect::Member> members = inspect::load_health(processes);
    inspect::print_health(std::cout, members);
    return inspect::health_status(members);
  } catch (const inspect::Failure& failure) {
    std::cerr << "stanch: " << inspect::printable(failure.what()) << '\n';
    return 1;
  }
}

int launch(std::span<char*> words) {
  CLI::App app("Stanch keeps a leaking program's memory flat.", "stanch");
  app.set_version_flag("--version", "stanch " STANCH_VERSION);
  app.require_subcommand(1);
  app.add_subcommand("run", "Run a command under the runtime: stanch run [OPTIONS] -- COMMAND...");
  app.add_subcommand("train",
                     "Run a command and add its sites' bounds to a profile: stanch train --profile FILE -- COMMAND...");
  app.add_subcommand("check",
                     "Run a command and report its heap errors and leaks: stanch check [OPTIONS] -- COMMAND...");
  CLI::App& why =
      *app.add_subcommand("why", "Run a command and say where its leaks happen: stanch why [OPTIONS] -- COMMAND...");
  CLI::App& trace = *app.add_subcommand(
      "trace", "Run a command and record its heap for stanch-inspect graph: stanch trace [OPTIONS] -- COMMAND...");
  std::vector<std::string> processes;
  app.add_subcommand("doctor", "Say what the runtime can do for this user, kernel and container")
      ->add_option("processes", processes, "Also give the verdict on these, and their descendants")
      ->type_name("PID");
  for (CLI::App* subcommand : app.get_subcommands({})) add_option_flags(*subcommand);
  app.add_subcommand("health", "The same as stanch-inspect health, for an image that lacks its libraries")
      ->add_option("processes", processes, "Process ids, each with its descendants")
      ->required()
      ->type_name("PID");

  std::vector<std::string> sites;
  std::vector<std::string> view_flags;
  for (CLI::App* subcommand : {&why, &trace})
    subcommand
        ->add_option("--site", sites, "Add a site to trace: a function, a MODULE+0xOFFSET or a number in the profile")
        ->type_name("SITE")
        ->allow_extra_args(false);
  why.add_flag_callback(
      "--json", [&] { view_flags.emplace_back("--json"); }, "Print the findings as JSON");
  why.add_flag_callback(
      "--full-stacks", [&] { view_flags.emplace_back("--full-stacks"); },
      "Show the standard library's frames, wrappers and whole template arguments");
  why.add_option_function<size_t>(
         "--top", [&](size_t rows) { view_flags.push_back("--top=" + std::to_string(rows)); },
         "List at most N findings")
      ->check(CLI::Range(1, INT32_MAX))
      ->type_name("N");

  if (SelfDescription(app, kManualEnd).answer(words)) return 0;
  if (const std::string suggestion = suggest_command(app, words); !suggestion.empty()) {
    std::cerr << suggestion << '\n';
    return kUsageError;
  }
  const size_t command = find_command(app, words);
  const size_t own_words = command - (std::string_view(words[command - 1]) == "--" ? 1 : 0);
  try {
    if (words.size() == 1) throw CLI::CallForHelp();
    app.parse(static_cast<int>(own_words), words.data());
    if (!app.got_subcommand("doctor") && !app.got_subcommand("health") && command == words.size())
      throw CLI::RequiredError("A command to run");
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  const std::string name = app.get_subcommands().front()->get_name();
  if (name == "health") return show_health(processes);
  if (name == "doctor") {
    const int status = doctor(std::cout);
    return processes.empty() ? status : (std::cout << '\n', std::max(status, show_health(processes)));
  }
  if (name != "run") setenv("RUNTIME_MODE", name.c_str(), 1);
  if (name == "train") require_trainable();
  if (name == "trace") setenv("RUNTIME_TRACE", std::filesystem::absolute("stanch.trace").c_str(), 0);
  if (!sites.empty()) setenv("RUNTIME_SITES", CLI::detail::join(sites, ",").c_str(), 1);
  return name == "why" ? explain(words.subspan(command), view_flags) : run(words.subspan(command));
}

}  // namespace
}  // namespace stanch::tools

int main(int argc, char** argv) {
  try {
    return stanch::tools::launch({argv, static_cast<size_t>(argc)});
  } catch (const std::exception& error) {
    std::cerr << "stanch: " << error.what() << '\n';
    return stanch::tools::kCannotStart;
  }
}
