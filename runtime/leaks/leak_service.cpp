#include "runtime/leaks/leak_service.h"

#include "base/bounded_vector.h"
#include "base/files.h"
#include "base/report_format.h"
#include "runtime/leaks/scan.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/report/control_socket.h"
#include "runtime/sites/site_table.h"
#include "runtime/stacks/stack_json.h"
#include "runtime/stacks/stacks.h"

namespace stanch::leaks {
namespace {

/// The totals of the last scan that a client asked for. They outlast a keeper.
constinit Immortal<Document> earlier;
constinit int earlier_process = 0;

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
      write_stack(json.key("stack"), stack.first(std::min(stack.size(), Stacks::kUsualDepth)));
    });
  };
  if (mode_hooks.tracks_objects) {
    for (uint32_t id = 0; id < marked.sites.size(); ++id) write_site(id, stacks.frames(StackId{id}));
    return;
  }
  write_site(0, {});  // The common pools.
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
    json.key("covers_all").value(mode_hooks.tracks_objects);
    json.key("complete").value(marked.is_complete);
    json.key("sites").array([&] { write_sites(json, marked); });
    write_modules(json.key("modules"));
  });
  if (const int error = write_whole(*answer, json.text())) outcome.problem << Errno{error};
  if (marked.is_complete)
    write_whole(*totals, {reinterpret_cast<const char*>(marked.sites.data()), marked.sites.size_bytes()});
}

class LeakService {
 public:
  LeakService();
  LeakService(const LeakService&) = delete;
  LeakService& operator=(const LeakService&) = delete;
  ~LeakService();

  void step();

 private:
  void begin();
  void finish();

  ControlSocket socket_;
  Scan scan_;
  BoundedVector<Descriptor, 16> clients_;
  Descriptor answer_;
  Descriptor totals_;
};

constinit Immortal<LeakService> service;

LeakService::LeakService() : socket_(report::kLeaksSocketPrefix) {
  if (std::exchange(earlier_process, sys::process_id()) != earlier_process) earlier.construct();
}

LeakService::~LeakService() { scan_.snapshot().cancel(); }

void LeakService::step() {
  if (scan_.snapshot().poll()) finish();
  if (scan_.snapshot().is_running()) return;
  while (!clients_.full()) {
    Descriptor client = socket_.accept_trusted();
    if (!client) break;
    clients_.push_back(std::move(client));
  }
  if (!clients_.empty()) begin();
}

void LeakService::begin() {
  for (Descriptor* file : {&answer_, &totals_})
    *file = Descriptor(sys::call(SYS_memfd_create, "stanch-leaks", MFD_CLOEXEC));
  std::pair<const Descriptor*, const Descriptor*> files{&answer_, &totals_};
  if (scan_.begin({}, write_answer, &files) == 0) return;
  for (const Descriptor& client : clients_) ControlSocket::answer(client, {});
  clients_.clear();
}

void LeakService::finish() {
  if (!scan_.outcome().finished || !scan_.outcome().problem.empty()) answer_ = {};
  for (const Descriptor& client : clients_) ControlSocket::answer(client, answer_);
  clients_.clear();
  if (Document totals; answer_ && sys::call(SYS_lseek, totals_.get(), 0, SEEK_SET) &&
                       read_whole(totals_, kGiB, totals) == 0 && !totals.empty())
    *earlier = std::move(totals);
  answer_ = {};
  totals_ = {};
}

}  // namespace

void accompany(keeper_thread::Moment moment) {
  if (moment == keeper_thread::Moment::kStart) service.construct();
  if (moment == keeper_thread::Moment::kTick) service->step();
  if (moment == keeper_thread::Moment::kStop) service->~LeakService();
}

}  // namespace stanch::leaks
