#include "runtime/leaks/leak_service.h"

#include "base/files.h"
#include "base/options.h"
#include "base/report_format.h"
#include "runtime/report/snapshot.h"
#include "runtime/sites/site_table.h"
#include "runtime/sites/stacks.h"
#include "runtime/tracking/tracking.h"
#include "runtime/tracking/training.h"

namespace stanch::leaks {
namespace {

/// The totals of the last scan that a client asked for. They outlast a keeper.
constinit Immortal<Document> earlier;
constinit int earlier_process = 0;
constinit Time last_checkpoint{};
constinit Duration checkpoint_cost{};

std::span<const SiteTotals> earlier_totals() {
  return {reinterpret_cast<const SiteTotals*>(earlier->begin()), earlier->size() / sizeof(SiteTotals)};
}

void write_totals(JsonWriter& json, const SiteTotals& totals) {
  json.object([&] {
    for (size_t reach = 0; reach < totals.size(); ++reach) {
      json.key(report::kReachNames[reach]).array([&] {
        json.value(totals[reach].bytes);
        json.value(totals[reach].blocks);
      });
    }
  });
}

void write_sites(JsonWriter& json, const Marked& marked) {
  const auto write_site = [&](uint32_t id, std::span<const CodeAddress> stack) {
    if (id >= marked.sites.size() ||
        std::ranges::all_of(marked.sites[id], [](Amount each) { return each.blocks == 0; }))
      return;
    json.object([&] {
      json.key("id").value(id);
      write_totals(json.key("now"), marked.sites[id]);
      write_totals(json.key("earlier"), id < earlier_totals().size() ? earlier_totals()[id] : SiteTotals{});
      report::write_stack(json.key("stack"), stack.first(std::min(stack.size(), Stacks::kUsualDepth)));
    });
  };
  if (tracking::is_on()) {
    for (uint32_t id = 0; id < marked.sites.size(); ++id) write_site(id, stacks.frames(StackId{id}));
    return;
  }
  site_table->inspect([&](const auto& sites) {
    for (const Site& site : sites) write_site(site.id, site.stack ? *site.stack : std::span<const CodeAddress>());
  });
}

void write_answer(const Marked& marked, Scan::Outcome& outcome, void* files) {
  const auto [answer, totals] = *static_cast<std::pair<const Descriptor*, const Descriptor*>*>(files);
  JsonWriter json;
  json.object([&] {
    json.key("format").value(report::kLeaksFormatName);
    json.key("version").value(report::kLeaksVersion);
    json.key("covers_all").value(tracking::is_on());
    json.key("complete").value(marked.is_complete);
    json.key("sites").array([&] { write_sites(json, marked); });
    report::write_modules(json.key("modules"));
  });
  if (const int error = write_whole(*answer, json.text())) outcome.problem << Errno{error};
  if (marked.is_complete)
    write_whole(*totals, {reinterpret_cast<const char*>(marked.sites.data()), marked.sites.size_bytes()});
}

/// Soon at first, since a short run should leave something too.
bool is_checkpoint_due() {
  const Time last = std::max(last_checkpoint, report::started());
  return now() - last >= std::max(std::clamp<Duration>(last - report::started(), 1s, 30s), 10 * checkpoint_cost);
}

}  // namespace

void save_evidence(const Marked& marked, Scan::Outcome& outcome, void* /*unused*/) {
  const profile::Problem problem = training::save(marked.objects);
  outcome.problem_line = problem.line;
  outcome.problem = problem.text;
}

void check_saved(int error, const Scan& scan) {
  if (error != 0 || !scan.outcome().finished) {
    training::complain(profile::Problem(0, "the leak scan failed: ", Errno{error != 0 ? error : ENOMEM}));
  } else if (!scan.outcome().problem.empty()) {
    training::complain(profile::Problem(scan.outcome().problem_line, scan.outcome().problem.view()));
  }
}

LeakService::LeakService() : socket_(report::kLeaksSocketPrefix) {
  if (std::exchange(earlier_process, sys::process_id()) != earlier_process) earlier.construct();
}

LeakService::~LeakService() { scan_.snapshot().cancel(); }

void LeakService::step(int monitor_id) {
  if (scan_.snapshot().poll()) finish();
  if (scan_.snapshot().is_running()) return;
  while (!clients_.full()) {
    Descriptor client = socket_.accept_trusted();
    if (!client) break;
    clients_.push_back(std::move(client));
  }
  if (!clients_.empty()) return begin_for_clients(monitor_id);
  if (options.mode != Mode::kTrain || !tracking::is_on() || !is_checkpoint_due()) return;
  last_checkpoint = now();
  if (const int error = scan_.begin({0, monitor_id}, save_evidence, nullptr)) check_saved(error, scan_);
}

void LeakService::begin_for_clients(int monitor_id) {
  for (Descriptor* file : {&answer_, &totals_})
    *file = Descriptor(sys::call(SYS_memfd_create, "stanch-leaks", MFD_CLOEXEC));
  std::pair<const Descriptor*, const Descriptor*> files{&answer_, &totals_};
  if (scan_.begin({0, monitor_id}, write_answer, &files) == 0) return;
  for (const Descriptor& client : clients_) ControlSocket::answer(client, {});
  clients_.clear();
}

void LeakService::finish() {
  if (clients_.empty()) {
    checkpoint_cost = now() - last_checkpoint - 100ms;
    return check_saved(0, scan_);
  }
  if (!scan_.outcome().finished || !scan_.outcome().problem.empty()) answer_ = {};
  for (const Descriptor& client : clients_) ControlSocket::answer(client, answer_);
  clients_.clear();
  if (Document totals; answer_ && sys::call(SYS_lseek, totals_.get(), 0, SEEK_SET) &&
                       read_whole(totals_, kGiB, totals) == 0 && !totals.empty())
    *earlier = std::move(totals);
  answer_ = {};
  totals_ = {};
}

}  // namespace stanch::leaks
