// A tool's man page and shell completion, made from its command line so that they cannot drift from it.
#pragma once

#include <CLI/CLI.hpp>
#include <iostream>

namespace stanch::tools {

class SelfDescription {
 public:
  /// `closing` is the last sections of the man page, in roff.
  SelfDescription(const CLI::App& app, std::string_view closing) : app_(app), closing_(closing) {}

  /// Prints what the only argument asks for, if that is --man-page or --bash-completion.
  [[nodiscard]] bool answer(std::span<char*> words) const {
    const std::string_view word = words.size() == 2 ? words[1] : "";
    if (word == "--man-page") print_man_page(std::cout);
    if (word == "--bash-completion") print_completion(std::cout);
    return word == "--man-page" || word == "--bash-completion";
  }

 private:
  static bool is_listed(const CLI::Option* option) { return !option->get_group().empty(); }

  static std::string roff(const std::string& text) {
    std::string escaped = "\\&";
    for (const char letter : text)
      escaped += letter == '\\' ? "\\e" : letter == '-' ? "\\-" : letter == '\n' ? " " : std::string(1, letter);
    return escaped;
  }

  static std::string flags_of(const CLI::Option& option, const char* gap) {
    std::vector<std::string> flags;
    for (const std::string& name : option.get_snames()) flags.push_back('-' + name);
    for (const std::string& name : option.get_lnames()) flags.push_back("--" + name);
    return CLI::detail::join(flags, gap);
  }

  static std::string placeholder_of(const CLI::Option& option) {
    const std::string type = option.get_items_expected_max() != 0 ? option.get_type_name() : "";
    return type.substr(0, type.find(':'));
  }

  static void print_option(std::ostream& out, const CLI::Option& option) {
    const std::string flags = flags_of(option, ", ");
    out << ".TP\n\\fB" << roff(flags) << (flags.empty() ? "\\fI" : " \\fI") << roff(placeholder_of(option)) << "\\fR\n"
        << roff(option.get_description()) << '\n';
  }

  [[nodiscard]] std::vector<const CLI::App*> commands() const {
    return app_.get_subcommands([](const CLI::App* command) { return !command->get_group().empty(); });
  }

  [[nodiscard]] bool is_common(const CLI::Option& option) const {
    return !option.get_positional() && std::ranges::all_of(commands(), [&](const CLI::App* command) {
      const CLI::Option* same = command->get_option_no_throw(option.get_name());
      return same != nullptr && is_listed(same);
    });
  }

  void print_man_page(std::ostream& out) const {
    const std::string& name = app_.get_name();
    out << ".TH " << name << " 1 \"\" \"Stanch " STANCH_VERSION "\"\n.SH NAME\n"
        << name << " \\- " << roff(app_.get_description()) << "\n.SH SYNOPSIS\n.B " << name
        << "\n\\fICOMMAND\\fR [\\fIOPTIONS\\fR] ...\n.SH COMMANDS\n";
    for (const CLI::App* command : commands()) {
      out << ".SS " << command->get_name() << '\n' << roff(command->get_description()) << '\n';
      for (const CLI::Option* option : command->get_options(is_listed)) {
        if (!is_common(*option)) print_option(out, *option);
      }
    }
    out << ".SH OPTIONS OF EVERY COMMAND\n";
    for (const CLI::Option* option : commands().front()->get_options(is_listed)) {
      if (is_common(*option)) print_option(out, *option);
    }
    out << closing_;
  }

  void print_completion(std::ostream& out) const {
    std::string names;
    out << "# Completion for " << app_.get_name() << ".\n_" << app_.get_name() << "() {\n  local words= at\n"
        << "  case ${COMP_WORDS[1]} in\n";
    for (const CLI::App* command : commands()) {
      names += command->get_name() + ' ';
      out << "    " << command->get_name() << ") words='";
      for (const CLI::Option* option : command->get_options(is_listed)) out << flags_of(*option, " ") << ' ';
      out << "' ;;\n";
    }
    out << "  esac\n  ((COMP_CWORD == 1)) && words='" << names << "--help --version'\n"
        << R"(  for ((at = 2; at < COMP_CWORD; at++)); do
    [[ ${COMP_WORDS[at]} == -- ]] || continue
    ((at + 1 == COMP_CWORD)) && mapfile -t COMPREPLY < <(compgen -c -- "$2")
    return
  done
  if ((COMP_CWORD == 1)) || [[ $2 == -* ]]; then mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2"); fi
}
complete -o default -F _)"
        << app_.get_name() << ' ' << app_.get_name() << '\n';
  }

  const CLI::App& app_;
  std::string_view closing_;
};

}  // namespace stanch::tools
