// drip KB_PER_S SECONDS SITES [WORK]: leaks slowly from up to 256 call stacks and seven sizes, amid WORK (20)
// short-lived objects for each, as a service would. It prints its anonymous memory every ten seconds, and then
// "survived".
#include <array>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <thread>
#include <utility>

#include "base/kernel/proc.h"
#include "base/random.h"

namespace {

using namespace std::chrono_literals;

volatile size_t sink;

template <size_t Site>
[[gnu::noinline]] void leak_from(size_t size) {
  sink = Site + stanch::address_of(std::memset(malloc(size), 1 + Site % 251, size));
}

template <size_t... Site>
constexpr auto make_sites(std::index_sequence<Site...> /*unused*/) {
  return std::array{leak_from<Site>...};
}

}  // namespace

int main(int argc, char** argv) {  // NOLINT(bugprone-exception-escape)
  constexpr auto kSites = make_sites(std::make_index_sequence<256>());
  constexpr std::array<size_t, 7> kSizes{24, 48, 100, 180, 400, 900, 2000};
  if (argc != 4 && argc != 5) return std::fputs("usage: drip KB_PER_S SECONDS SITES [WORK]\n", stderr), 2;
  const double rate = std::stod(argv[1]) * 1024;
  const double seconds = std::stod(argv[2]);
  const size_t sites = std::clamp<size_t>(std::stoul(argv[3]), 1, kSites.size());
  const int short_lived = argc == 5 ? std::stoi(argv[4]) : 20;

  stanch::Random random;
  size_t leaked = 0;
  const auto began = std::chrono::steady_clock::now();
  for (long next_report = 10;; std::this_thread::sleep_for(2ms)) {
    const double elapsed = std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
    if (elapsed >= seconds) return std::puts("survived") < 0 ? 1 : 0;
    while (static_cast<double>(leaked) < rate * elapsed) {
      const size_t size = kSizes[random.below(kSizes.size())];
      kSites[random.below(sites)](size);
      leaked += size;
      for (int work = 0; work < short_lived; ++work) free(std::memset(malloc(64 + random.below(2000)), 1, 1));
    }
    if (elapsed < static_cast<double>(next_report)) continue;
    std::printf("%lds leaked %zu kB, holds %lu kB\n", next_report, leaked >> 10,
                stanch::proc::number("/proc/self/status", "RssAnon:").value_or(0));
    std::fflush(stdout);
    next_report += 10;
  }
}
