#include "tools/stanch/doctor.h"

#include <unistd.h>

#include <iomanip>
#include <iostream>

#include "base/kernel/spill_file.h"
#include "base/options.h"
#include "tools/stanch/probes.h"

namespace stanch::tools {
namespace {

struct Conclusion {
  bool protects;
  std::string text;
};

struct Findings {
  Finding seccomp = probe_seccomp();
  Finding library = probe_library();
  Finding emulator = probe_emulator();
  Finding kernel = probe_kernel();
  Finding userfaultfd = probe_userfaultfd();
  Finding io_uring = probe_io_uring();
  Finding pagemap = probe_pagemap();
  Finding pause = probe_pause();
  Finding disk = probe_spill_directory();
  Finding shared_spans = probe_shared_spans();
  Finding memory = probe_memory_limit();
  Finding mappings = probe_mappings();
  Finding watchpoints = probe_watchpoints();

  [[nodiscard]] auto all() const {
    return std::array{&library, &emulator, &kernel,       &seccomp, &userfaultfd, &io_uring,   &pagemap,
                      &pause,   &disk,     &shared_spans, &memory,  &mappings,    &watchpoints};
  }

  [[nodiscard]] Conclusion verdict() const {
    if (options.mode == Mode::kOff) return {false, "RUNTIME_MODE is off, so Stanch is jemalloc alone."};
    for (const Finding* needed : {&library, &seccomp, &disk}) {
      if (!needed->available)
        return {false, "Stale pages will stay in RAM here: see \"" + needed->subject + "\" above."};
    }
    if (userfaultfd.available) {
      return {
          true,
          std::string("Stanch will watch pages through userfaultfd and spill stale ones with ") +
              (io_uring.available ? "io_uring." : "plain writes.") +
              (shared_spans.available ? "\nWhat does not fit under the memory limit will go to the spill file." : "")};
    }
    if (shared_spans.available) {
      return {true,
              "Stanch will keep growing sites in the spill file once they have proved cold, and write their stale "
              "pages back.\n"
              "What does not fit under the memory limit will go there too. Neither stops a thread."};
    }
    return {
        false,
        "With neither userfaultfd nor shared spans, stale pages leave RAM only in pauses: see \"shared spans\" above."};
  }
};

}  // namespace

int doctor(std::ostream& out) {
  read_options(options, environ, [](std::string_view line) { std::cerr << "stanch: " << line << '\n'; });
  look_for_kubernetes(environ);
  const Findings findings;
  for (const Finding* finding : findings.all()) {
    out << std::left << std::setw(17) << finding->subject << std::setw(5) << (finding->available ? "yes" : "no")
        << finding->detail << '\n';
  }
  const Conclusion verdict = findings.verdict();
  out << '\n' << verdict.text << '\n';
  for (const Finding* finding : findings.all()) {
    if (finding->remedies.empty()) continue;
    out << "\nTo unlock " << finding->subject << (finding->remedies.size() > 1 ? ", one of:\n" : ":\n");
    for (const std::string& remedy : finding->remedies) out << "  " << remedy << '\n';
  }
  return verdict.protects ? 0 : 1;
}

}  // namespace stanch::tools
