#include "tools/inspect/views/shares.h"

#include <nlohmann/json.hpp>

#include "tools/inspect/input/words.h"

namespace stanch::inspect {

const char* holder_text(Holder holder) {
  constexpr std::array kTexts{"what Stanch watches", "the rest of malloc", "the program's mappings", "thread stacks"};
  return kTexts.at(static_cast<size_t>(holder));
}

void print_shares(std::ostream& out, const Report& report) {
  if (report.shares.empty()) return;
  std::vector<std::vector<std::string>> rows{{"where", "size", "growth/hour"}};
  for (const Share& share : report.shares)
    rows.push_back({holder_text(share.holder), size_text(share.bytes),
                    share.bytes_per_hour ? growth_text(*share.bytes_per_hour) : "-"});
  out << '\n';
  for (const std::string& line : tabulate(rows, "<>>")) out << line << '\n';
}

Json shares_json(const Report& report) {
  Json json = Json::object();
  for (const Share& share : report.shares) {
    json[std::string(kHolderNames.at(static_cast<size_t>(share.holder)))] = {
        {"bytes", share.bytes}, {"growth_bytes_per_hour", share.bytes_per_hour ? Json(*share.bytes_per_hour) : Json()}};
  }
  return json;
}

}  // namespace stanch::inspect
