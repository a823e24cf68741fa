// stanch run, stanch doctor, and what a bad option does to a host.
#include <csignal>

#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

/// Runs a shell script without the preload, in a scratch directory, and collects all that it prints.
Outcome shell(const std::string& script) {
  return run_command(
      {"LD_PRELOAD=", "stanch=" + built("stanch"), "build=" + built("")},
      "exec >&2; scratch=$(mktemp -d) && cd \"$scratch\" || exit; trap 'rm -r \"$scratch\"' EXIT; " + script);
}

bool says(const Outcome& outcome, const std::string& text) {
  INFO(outcome.errors);
  return outcome.errors.find(text) != std::string::npos;
}

TEST_CASE("run: protects a command, from wherever the launcher and library are copied") {
  const Outcome outcome = shell(
      "mkdir 'a place' && cp $stanch $build/libstanch.so 'a place' && ln -s 'a place/stanch' link && "
      "./link run --stale-ms 20 --uffd=off -- $build/tests/leaker");
  CHECK_MESSAGE((outcome.succeeded() && outcome.errors.empty()), outcome.errors);
}

TEST_CASE("run: the process, its arguments, its signals and its status are the command's own") {
  CHECK(WEXITSTATUS(shell("$stanch run -- sh -c 'exit 42'").status) == 42);
  CHECK(WEXITSTATUS(shell("$stanch run sh -c 'kill -TERM $$'").status) == 128 + SIGTERM);
  CHECK(shell("$stanch run -- sh -c 'echo $$ > pid' & wait; test $! = $(cat pid)").succeeded());
  CHECK(shell("$stanch run --mode off printf '%s|' --help '' '[a,b]' -- --mode").errors == "--help||[a,b]|--|--mode|");
}

TEST_CASE("run: flags override variables, paths become absolute, and other preloads stay") {
  const Outcome outcome =
      shell("LD_PRELOAD=libm.so.6 RUNTIME_UFFD=auto $stanch run --uffd off --spill-dir here -- env | sed s,$PWD,PWD,");
  CHECK(says(outcome, "RUNTIME_UFFD=off\n"));
  CHECK(says(outcome, "RUNTIME_SPILL_DIR=PWD/here\n"));
  CHECK(says(outcome, "libstanch.so:libm.so.6\n"));
}

TEST_CASE("run: mistakes are named") {
  const auto check = [](const std::string& script, int status, const std::string& text) {
    const Outcome outcome = shell(script);
    CHECK_MESSAGE((WEXITSTATUS(outcome.status) == status && says(outcome, text)), script, ": ", outcome.errors);
  };
  check("$stanch run --spill-limit lots -- true", 2, "--spill-limit: \"lots\" is not valid: expected auto or a size");
  check("$stanch run --no-such-flag -- true", 2, "--no-such-flag");
  check("$stanch run --", 2, "command to run");
  check("$stanch run -- no-such-program", 127, "cannot run \"no-such-program\": No such file");
  check("$stanch run -- /etc/passwd", 126, "Permission denied");
  check("cp $stanch . && ./stanch run -- true", 125, "cannot find libstanch.so");
  check("$stanch run -- /sbin/ldconfig --version", 0, "statically linked");
  check("$stanch run --help", 0, "RUNTIME_STALE_MS, default 30000");
}

TEST_CASE("doctor: says which route will be taken, and what unlocks the rest") {
  if (have_userfaultfd()) CHECK(says(shell("$stanch doctor"), "will watch pages through userfaultfd"));
  for (const std::string action : {"refuse", "kill"}) {
    const Outcome contained = shell("$build/tests/contain " + action + " $stanch doctor");
    CHECK(contained.succeeded());
    CHECK(says(contained, "will keep growing sites in the spill file"));
    CHECK(says(contained, "--device /dev/userfaultfd"));
  }
  const Outcome no_disk = shell("$stanch doctor --spill-dir /dev/shm");
  CHECK(WEXITSTATUS(no_disk.status) == 1);
  CHECK(says(no_disk, "held in memory"));
  CHECK(says(no_disk, "RUNTIME_SPILL_DIR=DIR"));
}

TEST_CASE("options: a bad one is said once, where the log goes, and the host runs on") {
  const Outcome outcome = passes({"RUNTIME_STALE_MS=soon"}, [] { in_child([] { EXPECT(Leak().is_intact()); }); });
  CHECK(outcome.messages() == 1);
  CHECK(outcome.messages("RUNTIME_STALE_MS=\"soon\"") == 1);
  CHECK(shell("RUNTIME_UFFD=maybe $stanch run --log file true && grep -c 'auto or off' file").errors == "1\n");
  CHECK(shell("RUNTIME_UFFD=maybe $stanch run --log off true").errors.empty());
  CHECK(says(shell("RUNTIME_UFFD=maybe $stanch run --log /no/such/file true"), "auto or off"));
  // Standard error is a pipe that nobody reads.
  CHECK(shell("mkfifo pipe; exec 3<>pipe 4>pipe 3<&-; RUNTIME_UFFD=maybe $stanch run true 2>&4").succeeded());
}

}  // namespace
}  // namespace stanch::test
