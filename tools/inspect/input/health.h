// Verdicts: of one process, and of a whole service. The launcher shows them too, since it needs no other library.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <ostream>

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

/// The exit status of `health` if a process needs a restart.
inline constexpr int kNeedsRestart = 4;

/// It asks for nothing but the verdicts. Each of `targets` is a process id or a saved report. Throws a Failure.
std::vector<Member> load_health(const std::vector<std::string>& targets, bool with_descendants = true);

/// One line for the whole, and then one for each member that is not fine.
void print_health(std::ostream& out, const std::vector<Member>& members);
nlohmann::ordered_json health_json(const std::vector<Member>& members);
nlohmann::ordered_json verdict_json(const std::optional<Verdict>& verdict);
std::string verdict_text(const std::optional<Verdict>& verdict);
int health_status(const std::vector<Member>& members);

}  // namespace stanch::inspect
