#include "tools/stanch/doctor.h"

#include <unistd.h>

#include <iomanip>
#include <iostream>

#include "base/options.h"
#include "tools/stanch/probes.h"

namespace stanch::tools {
namespace {

struct Verdict {
  bool protects;
  std::string text;
};

struct Findings {
  Finding seccomp = probe_seccomp();
  Finding library = probe_library();
  Finding kernel = probe_kernel();
  Finding userfaultfd = probe_userfaultfd();
  Finding io_uring = probe_io_uring();
  Finding pagemap = probe_pagemap();
  Finding pause = probe_pause();
  Finding disk = probe_spill_directory();
  Finding mappings = probe_mappings();
  Finding watchpoints = probe_watchpoints();

  [[nodiscard]] auto all() const {
    return std::array{&library, &kernel, &seccomp, &userfaultfd, &io_uring,
                      &pagemap, &pause,  &disk,    &mappings,    &watchpoints};
  }

  [[nodiscard]] Verdict verdict() const {
    if (options.mode == Mode::kOff) return {false, "RUNTIME_MODE is off, so Stanch is jemalloc alone."};
    for (const Finding* needed : {&library, &seccomp, &disk}) {
      if (!needed->available)
        return {false, "Stale pages will stay in RAM here: see \"" + needed->subject + "\" above."};
    }
    if (userfaultfd.available) {
      return {true, std::string("Stanch will watch pages through userfaultfd and spill stale ones with ") +
                        (io_uring.available ? "io_uring" : "plain writes") + ".\nSpilled pages that are rewritten " +
                        (pause.available ? "leave RAM again in a brief pause."
                                         : "stay in RAM, unless the program has one thread.")};
    }
    if (pause.available) {
      return {true,
              "Stanch will take the pagemap route: it spills stale pages with plain writes, in brief pauses.\n"
              "Memory stays flat. With userfaultfd, most of the pauses would go."};
    }
    return {!options.pause, "With neither userfaultfd nor pauses, Stanch can protect only a program with one thread."};
  }
};

}  // namespace

int doctor(std::ostream& out) {
  read_options(options, environ, [](std::string_view line) { std::cerr << "stanch: " << line << '\n'; });
  const Findings findings;
  for (const Finding* finding : findings.all()) {
    out << std::left << std::setw(17) << finding->subject << std::setw(5) << (finding->available ? "yes" : "no")
        << finding->detail << '\n';
  }
  const Verdict verdict = findings.verdict();
  out << '\n' << verdict.text << '\n';
  for (const Finding* finding : findings.all()) {
    if (finding->remedies.empty()) continue;
    out << "\nTo unlock " << finding->subject << (finding->remedies.size() > 1 ? ", one of:\n" : ":\n");
    for (const std::string& remedy : finding->remedies) out << "  " << remedy << '\n';
  }
  return verdict.protects ? 0 : 1;
}

}  // namespace stanch::tools
