#include "tools/inspect/input/health.h"

#include <nlohmann/json.hpp>

#include "tools/inspect/input/source.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {

using OrderedJson = nlohmann::ordered_json;

std::vector<Member> load_health(const std::vector<std::string>& targets, bool with_descendants) {
  std::vector<Member> members;
  for_each_member(targets, with_descendants,
                  [&](const std::string& target) { members.push_back(load_member(target)); });
  return members;
}

std::string verdict_text(const std::optional<Verdict>& verdict) {
  return verdict ? verdict->text().c_str() : "unknown: the process has given no verdict.";
}

void print_health(std::ostream& out, const std::vector<Member>& members) {
  out << verdict_text(verdict_of_all(members)) << '\n';
  for (const Member& member : members) {
    if (members.size() > 1 && (!member.verdict || member.verdict->state != Verdict::State::kFine))
      out << "  " << printable(member.command) << ", pid " << member.pid << ": " << verdict_text(member.verdict)
          << '\n';
  }
}

OrderedJson verdict_json(const std::optional<Verdict>& verdict) {
  if (!verdict) return {};
  const auto or_null = [](std::optional<uint64_t> value) { return value ? OrderedJson(*value) : OrderedJson(); };
  return {{"state", verdict->state_name()},
          {"cause", verdict->cause_name()},
          {"needs_restart", verdict->needs_restart},
          {"growth_bytes_per_hour", verdict->growth_per_hour},
          {"held_bytes", verdict->held_bytes},
          {"disk_room_bytes", verdict->disk_room},
          {"seconds_until_disk_limit", or_null(verdict->seconds_of_disk)},
          {"seconds_until_memory_limit", or_null(verdict->seconds_to_limit)},
          {"text", verdict_text(verdict)}};
}

OrderedJson health_json(const std::vector<Member>& members) {
  OrderedJson processes = OrderedJson::array();
  for (const Member& member : members)
    processes.push_back({{"pid", member.pid}, {"command", member.command}, {"verdict", verdict_json(member.verdict)}});
  return {{"verdict", verdict_json(verdict_of_all(members))}, {"processes", processes}};
}

int health_status(const std::vector<Member>& members) {
  const std::optional<Verdict> verdict = verdict_of_all(members);
  return verdict && verdict->needs_restart ? kNeedsRestart : 0;
}

}  // namespace stanch::inspect
