#pragma once

#include <variant>

#include "tools/inspect/traces/trace_views.h"
#include "tools/inspect/views/leaks_view.h"
#include "tools/inspect/views/profile_view.h"

namespace stanch::inspect {

struct Request {
  std::string view;
  std::vector<std::string> targets;
  bool is_alone = false;     ///< The targets' descendants are left out.
  std::vector<int> running;  ///< The processes of stanch why's command that have no findings yet.
  std::string output;
  std::string profile_file;
  Display display;
  bool json = false;
  bool watch = false;
  double interval = 2;
  LeakRequest leaks;
  ProfileRequest profile;
  GraphRequest graph;
};

/// What is asked for, or the exit status if that has been answered already: with help, or with what is wrong.
std::variant<Request, int> parse_command_line(std::span<char*> words);

}  // namespace stanch::inspect
