// stanch: runs a command under the runtime, and says what the runtime can do here.
#include <CLI/CLI.hpp>
#include <iostream>

#include "base/options.h"
#include "tools/self_description.h"
#include "tools/stanch/doctor.h"
#include "tools/stanch/run.h"
#include "tools/stanch/why.h"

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
      setenv(variable.c_str(), is_path ? (parsed.*spec.path).c_str() : value.c_str(), 1);
    };
    if (spec.name == "UNINIT") {
      command.add_flag_callback(
          flag_for(spec), [store] { store("on"); }, Line(spec.help, "\n(", variable, "=on)").c_str());
      continue;
    }
    const Line help(spec.help, "\n(", variable, ", default ", spec.fallback, ')');
    command.add_option_function<std::string>(flag_for(spec), store, help.c_str())
        ->type_name(std::string(spec.placeholder))
        ->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
  }
}

/// Where the command to run begins: after "--", or at the first word that is neither a flag nor a flag's value.
/// CLI11 never sees it, so its own flags and brackets are left alone.
size_t find_command(const CLI::App& app, std::span<char*> words) {
  const auto named =
      app.get_subcommands([&](const CLI::App* each) { return words.size() > 1 && each->get_name() == words[1]; });
  if (named.empty() || named[0]->get_name() == "doctor") return words.size();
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
  app.add_subcommand("doctor", "Say what the runtime can do for this user, kernel and container");
  for (CLI::App* subcommand : app.get_subcommands({})) add_option_flags(*subcommand);

  std::vector<std::string> sites;
  std::vector<std::string> view_flags;
  for (CLI::App* subcommand : {&why, &trace})
    subcommand
        ->add_option("--site", sites, "Add a site to trace: a function, a MODULE+0xOFFSET or a number in the profile")
        ->type_name("SITE")
        ->allow_extra_args(false);
  why.add_flag_callback(
      "--json", [&] { view_flags.emplace_back("--json"); }, "Print the findings as JSON");
  why.add_option_function<size_t>(
         "--top", [&](size_t rows) { view_flags.push_back("--top=" + std::to_string(rows)); },
         "List at most N findings")
      ->check(CLI::Range(1, INT32_MAX))
      ->type_name("N");

  if (SelfDescription(app, kManualEnd).answer(words)) return 0;
  const size_t command = find_command(app, words);
  const size_t own_words = command - (std::string_view(words[command - 1]) == "--" ? 1 : 0);
  try {
    if (words.size() == 1) throw CLI::CallForHelp();
    app.parse(static_cast<int>(own_words), words.data());
    if (!app.got_subcommand("doctor") && command == words.size()) throw CLI::RequiredError("A command to run");
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  const std::string name = app.get_subcommands().front()->get_name();
  if (name == "doctor") return doctor(std::cout);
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
