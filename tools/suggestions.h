// What to say when the first word of a command line is not one of the tool's commands.
#pragma once

#include <CLI/CLI.hpp>
#include <span>
#include <string>

#include "base/spelling.h"

namespace stanch::tools {

/// Empty if the first word is a command, or a flag that needs none.
inline std::string suggest_command(const CLI::App& app, std::span<char*> words) {
  constexpr std::array kOfLauncher{"run", "train", "check", "why", "trace", "doctor"};
  constexpr std::array kOfInspector{"status", "sites", "pages",  "errors",  "leaks", "profile",
                                    "why",    "graph", "report", "metrics", "pprof"};
  const bool is_launcher = app.get_name() == "stanch";
  const std::span<const char* const> ours = is_launcher ? std::span<const char* const>(kOfLauncher) : kOfInspector;
  const std::span<const char* const> theirs = is_launcher ? std::span<const char* const>(kOfInspector) : kOfLauncher;
  const std::string other = is_launcher ? "stanch-inspect" : "stanch";

  if (words.size() < 2) return "";
  const std::string first = words[1];
  const bool is_command = !app.get_subcommands([&](const CLI::App* each) { return each->get_name() == first; }).empty();
  if (is_command || (first.starts_with('-') && app.get_option_no_throw(first) != nullptr)) return "";

  const std::string problem = Line(app.get_name(), ": ", Quoted{first}, " is not a command. ").c_str();
  const auto meant = [&](const std::string& command) { return problem + "Did you mean \"" + command + "\"?"; };
  if (first == "inspect" || first == "help")
    return meant(first == "help" ? app.get_name() + " --help" : "stanch-inspect");
  if (std::ranges::find(theirs, first) != theirs.end()) return meant(other + ' ' + first);
  for (const char* name : ours) {
    if (is_nearly(first, name) || (first.size() >= 3 && std::string_view(name).starts_with(first)))
      return meant(app.get_name() + ' ' + name);
  }
  for (const std::string_view word : words.subspan(1)) {
    if (word == "--") break;
    if (std::ranges::find(ours, word) != ours.end())
      return problem + "The command comes first: \"" + app.get_name() + ' ' + std::string(word) + " ...\"";
  }
  for (const char* name : theirs) {
    if (is_nearly(first, name)) return meant(other + ' ' + name);
  }
  return problem +
         (is_launcher ? "To run a program, write \"stanch run -- COMMAND\""
                      : "To see what grows, write \"stanch-inspect sites PID\"") +
         "; --help lists the others.";
}

}  // namespace stanch::tools
