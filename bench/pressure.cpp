// pressure KIND MB: a service that handles requests until it has kept MB, for trials under a memory limit.
//   cold     never touches what it keeps
//   mingled  does the same, between live records of the same size from another call stack
//   swept    marks every record, as a collector does, each time that its heap has grown by a quarter
//   table    updates a random old record in one request of a hundred
//   forking  is a table that also forks a hundred children, which exit at once
//   healthy  loads MB at the start, leaks nothing, and updates a random record in each request
//   late     loads MB over five minutes, and only then updates random records as fast as it can
//   burst    is cold, and then keeps another MB/8 from a thousand new call stacks
//   drip     keeps 5 KB a second
// It prints its times as JSON, and fails if any byte that it kept has changed.
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

double seconds_since(Clock::time_point time) { return std::chrono::duration<double>(Clock::now() - time).count(); }

uint64_t advance(uint64_t& state) {
  state ^= state << 13;
  state ^= state >> 7;
  return state ^= state << 17;
}

struct Record {
  explicit Record(uint64_t seed) {
    for (uint64_t& word : words) word = advance(seed);
  }

  uint64_t mark = 0;
  std::array<uint64_t, 63> words;
};

constexpr size_t kRecordsPerMb = (1 << 20) / sizeof(Record);

/// Each `kStack` is a call stack of its own.
template <size_t kStack>
[[gnu::noinline]] Record* make_record(uint64_t number) {
  auto* record = new Record(number + 1);
  record->mark = kStack;
  return record;
}

class Service {
 public:
  explicit Service(size_t records) { kept_.reserve(records); }

  [[nodiscard]] size_t size() const { return kept_.size(); }
  void keep(Record* (*make)(uint64_t) = make_record<0>) { kept_.push_back(make(kept_.size())); }
  void update() { ++kept_[advance(random_) % kept_.size()]->mark; }
  void mark_all() {
    for (Record* record : kept_) ++record->mark;
  }
  void use_session(bool opens_one) {
    if (opens_one) sessions_.push_back(make_record<1>(0));
    ++sessions_[advance(random_) % sessions_.size()]->mark;
  }

  /// Calls `handle(number)` for each request, after some microseconds of computing.
  template <class Handle>
  void serve(size_t requests, Handle handle) {
    for (size_t number = 0; number < requests; ++number) {
      const Clock::time_point began = Clock::now();
      for (int step = 0; step < 2500; ++step) advance(random_);
      handle(number);
      const auto took = static_cast<size_t>((Clock::now() - began) / 1us);
      ++requests_by_us_[std::min(took, requests_by_us_.size() - 1)];
      worst_us_ = std::max(worst_us_, took);
    }
  }

  void print_latencies() const {
    const size_t requests = std::accumulate(requests_by_us_.begin(), requests_by_us_.end(), size_t{0});
    size_t tail = requests_by_us_.size();
    for (size_t slower = 0; tail != 0 && slower <= requests / 1000;) slower += requests_by_us_[--tail];
    std::printf(R"("worst_ms": %zu, "tail_us": %zu, )", worst_us_ / 1000, tail);
  }

  [[nodiscard]] bool is_intact() const {
    uint64_t seed = 0;
    return std::ranges::all_of(kept_, [&](const Record* record) { return record->words == Record(++seed).words; });
  }

 private:
  std::vector<Record*> kept_;
  std::vector<Record*> sessions_;
  uint64_t random_ = 88172645463325252;
  std::vector<uint32_t> requests_by_us_ = std::vector<uint32_t>(100'000);
  size_t worst_us_ = 0;
};

void leak(Service& service, std::string_view kind, size_t records) {
  const bool is_mingled = kind == "mingled";
  const bool is_swept = kind == "swept";
  const bool forks = kind == "forking";
  const bool is_table = forks || kind == "table";
  size_t collect_at = 4096;
  service.serve(records, [&](size_t number) {
    service.keep();
    if (is_mingled) service.use_session(number % (records / 8000 + 1) == 0);
    if (is_table && number % 100 == 0) service.update();
    if (is_swept && service.size() == collect_at) service.mark_all(), collect_at += collect_at / 4;
    if (!forks || number % (records / 100) != 0) return;
    if (fork() == 0) _exit(0);
    wait(nullptr);
  });
}

template <size_t... kStacks>
void burst(Service& service, size_t records, std::index_sequence<kStacks...> /*unused*/) {
  constexpr std::array<Record* (*)(uint64_t), sizeof...(kStacks)> kMakers{make_record<kStacks + 2>...};
  for (size_t number = 0; number < records; ++number) service.keep(kMakers[number % kMakers.size()]);
}

/// Prints how many updates it made in the third second.
void rewrite_late(Service& service, size_t records) {
  constexpr size_t kSteps = 3000;
  for (size_t step = 1; step <= kSteps; ++step, std::this_thread::sleep_for(100ms)) {
    while (service.size() < records * step / kSteps) service.keep();
  }
  size_t updates = 0;
  for (const double length : {2, 1}) {
    updates = 0;
    for (const Clock::time_point began = Clock::now(); seconds_since(began) < length; updates += 64) {
      for (int each = 0; each < 64; ++each) service.update();
    }
  }
  std::printf(R"("updates": %zu, )", updates);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return std::fputs("usage: pressure KIND MB\n", stderr), 2;
  const std::string_view kind = argv[1];
  const size_t records = std::strtoul(argv[2], nullptr, 10) * kRecordsPerMb;
  Service service(kind == "drip" ? 0 : records + (kind == "burst" ? records / 8 : 0));

  std::printf("{");
  const Clock::time_point began = Clock::now();
  if (kind == "healthy") {
    while (service.size() < records) service.keep();
    service.serve(4 * records, [&](size_t) { service.update(); });
  } else if (kind == "late") {
    rewrite_late(service, records);
  } else if (kind == "drip") {
    for (size_t number = 1; number <= records; ++number) {
      make_record<0>(number);
      if (number % 100 == 0) std::this_thread::sleep_for(10s);
    }
  } else {
    leak(service, kind, records);
    if (kind == "burst") burst(service, records / 8, std::make_index_sequence<1000>());
  }
  const double seconds = seconds_since(began);

  service.print_latencies();
  std::printf("\"seconds\": %.4f}\n", seconds);
  return service.is_intact() ? 0 : 1;
}
