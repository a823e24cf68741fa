#include "tools/inspect/views/leaks_view.h"

#include "tools/inspect/input/fields.h"
#include "tools/inspect/input/source.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

constexpr size_t kLeakRows = 10;
constexpr size_t kReachable = 3;
constexpr std::array kReachWords{"definitely lost", "indirectly lost", "possibly lost", "still reachable"};

struct Amount {
  uint64_t bytes = 0;
  uint64_t blocks = 0;
};
using Amounts = std::array<Amount, report::kReachNames.size()>;

struct LeakingSite {
  uint64_t id = 0;
  Amounts amounts;
  std::vector<ReturnAddress> stack;
};

struct LeakScan {
  bool covers_all = false;
  bool complete = true;
  Code code;
  std::vector<LeakingSite> sites;
  Amounts totals;
};

Amounts read_amounts(const fields::Value& json) {
  Amounts amounts;
  for (size_t reach = 0; reach < amounts.size(); ++reach) {
    const std::string name(report::kReachNames[reach]);
    const fields::Value& pair = fields::collection(json, name);
    amounts[reach] = {fields::as_number(pair.at(0), name), fields::as_number(pair.at(1), name)};
  }
  return amounts;
}

LeakScan read_scan(const fields::Value& json, const LeakRequest& request) {
  if (fields::number(json, "version") != report::kLeaksVersion)
    throw Failure("the process runs another version of Stanch");
  LeakScan scan{fields::member(json, "covers_all") == true,
                fields::member(json, "complete") == true,
                {fields::modules(json), ""},
                {},
                {}};
  for (const fields::Value& entry : fields::collection(json, "sites")) {
    LeakingSite site{fields::number(entry, "id"), read_amounts(fields::member(entry, "now")),
                     fields::stack(entry, scan.code)};
    const Amounts earlier = request.only_new ? read_amounts(fields::member(entry, "earlier")) : Amounts{};
    bool is_listed = false;
    for (size_t reach = 0; reach < earlier.size(); ++reach) {
      Amount& amount = site.amounts[reach];
      amount = amount.blocks <= earlier[reach].blocks
                   ? Amount{}
                   : Amount{amount.bytes - std::min(amount.bytes, earlier[reach].bytes),
                            amount.blocks - earlier[reach].blocks};
      scan.totals[reach].bytes += amount.bytes;
      scan.totals[reach].blocks += amount.blocks;
      is_listed = is_listed || (amount.blocks != 0 && (reach != kReachable || request.with_reachable));
    }
    if (is_listed) scan.sites.push_back(std::move(site));
  }
  std::ranges::stable_sort(scan.sites, std::greater{}, [](const LeakingSite& site) {
    return std::tuple(site.amounts[0].bytes + site.amounts[1].bytes, site.amounts[2].bytes, site.amounts[3].bytes);
  });
  return scan;
}

Json amounts_json(const Amounts& amounts) {
  Json json;
  for (size_t reach = 0; reach < amounts.size(); ++reach)
    json[std::string(report::kReachNames[reach])] = {{"bytes", amounts[reach].bytes},
                                                     {"blocks", amounts[reach].blocks}};
  return json;
}

void print_amount(std::ostream& out, const Amounts& amounts, size_t reach) {
  out << kReachWords[reach] << ": " << amounts[reach].bytes << " bytes in " << amounts[reach].blocks << " blocks";
}

void print_scan(std::ostream& out, const LeakScan& scan, const Display& display, StackPrinter& stacks) {
  const size_t shown = std::min(scan.sites.size(), display.rows.value_or(kLeakRows));
  for (const LeakingSite& site : std::span(scan.sites).first(shown)) {
    out << (site.id != 0 || scan.covers_all ? "site " + std::to_string(site.id) : "small sites that share spans");
    for (size_t reach = 0; reach < site.amounts.size(); ++reach) {
      if (site.amounts[reach].blocks != 0) print_amount(out << "\n  ", site.amounts, reach);
    }
    stacks.print(out << '\n', site.stack);
    out << '\n';
  }
  if (shown < scan.sites.size())
    out << shown << " of " << scan.sites.size() << " sites; --top N or --all lists more.\n\n";
  for (size_t reach = 0; reach < scan.totals.size(); ++reach) {
    print_amount(out << (reach == 2 ? "  " : ""), scan.totals, reach);
    out << '\n';
  }
  if (!scan.covers_all)
    out << "\nThis covers the sites that Stanch holds, in rounded sizes. Check mode covers every object.\n";
  if (!scan.complete) out << "\nA thread could not be paused, so no block is called more than possibly lost.\n";
  stacks.print_stripped(out);
}

}  // namespace

Json show_leaks(std::ostream& out, const LeakRequest& request, const Display& display, bool json) {
  const ProcessAnswer answer = request_scan(request.process);
  LeakScan scan = answer.text.empty() ? LeakScan{} : read_scan(fields::Value::parse(answer.text), request);
  scan.code.root = answer.process.root;
  if (display.site) std::erase_if(scan.sites, [&](const LeakingSite& site) { return site.id != display.site; });
  Symbolizer symbolizer;
  StackPrinter stacks(scan.code, symbolizer, display.full_stacks);
  if (!json) {
    out << printable(answer.process.command) << ", pid " << answer.process.pid
        << (request.only_new ? ", since its last scan\n\n" : "\n\n");
    print_scan(out, scan, display, stacks);
    return {};
  }
  Json sites = Json::array();
  for (const LeakingSite& site : scan.sites) {
    if (sites.size() == display.rows) break;
    Json& entry = sites.emplace_back(Json{{"id", site.id}});
    entry.update(amounts_json(site.amounts));
    entry["stack"] = stacks.json(site.stack);
  }
  return {{"pid", answer.process.pid},     {"command", answer.process.command}, {"only_new", request.only_new},
          {"covers_all", scan.covers_all}, {"complete", scan.complete},         {"totals", amounts_json(scan.totals)},
          {"sites", std::move(sites)}};
}

}  // namespace stanch::inspect
