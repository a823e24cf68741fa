// lose MB: loses that much in objects of a kilobyte, as fast as it can, and prints the peaks of disk and RAM as JSON.
#include <sys/resource.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <string>

#include "tests/support/counters.h"

int main(int argc, char** argv) {
  const auto began = std::chrono::steady_clock::now();
  uint64_t disk = 0;
  for (long megabytes = argc > 1 ? std::stol(argv[1]) : 0; megabytes > 0; --megabytes) {
    for (int index = 0; index < 1024; ++index) {
      void* object = std::memset(malloc(1024), 1 + index % 100, 1024);
      asm volatile("" : : "r"(object) : "memory");
    }
    disk =
        std::max(disk, stanch::test::counter("disk_bytes"));  // NOLINT(clang-analyzer-unix.Malloc): that is the leak.
  }
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  std::printf("{\"disk_mb\": %lu, \"resident_mb\": %ld, \"seconds\": %.1f}\n", disk >> 20, usage.ru_maxrss >> 10,
              std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count());
}
