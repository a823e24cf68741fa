// Running part of a test in a fresh process under the runtime.
//
// hosted() starts this executable again with the library preloaded. That copy runs the same test case up to the same
// call, runs the body and exits. So the code around hosted() must make the same calls each time, and use CHECK, not
// REQUIRE. The body uses EXPECT.
#pragma once

#include <doctest/doctest.h>

#include <sys/wait.h>

#include <dlfcn.h>
#include <algorithm>
#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "tests/support/leak.h"

namespace stanch::test {

inline constexpr uid_t kNobody = 65534;

using Settings = std::vector<std::string>;  ///< NAME=VALUE. A later one wins.

struct Outcome {
  int status = 0;
  std::string errors;  ///< Standard error.

  [[nodiscard]] bool succeeded() const { return status == 0; }
  /// How many of the runtime's messages contain `text`.
  [[nodiscard]] int messages(const std::string& text = "") const;
};

Outcome hosted(const Settings& settings, const std::function<void()>& body);

/// hosted(), and a check that the body succeeded.
Outcome passes(const Settings& settings, const std::function<void()>& body);

/// Runs a shell command under the runtime.
Outcome run_command(const Settings& settings, const std::string& command);

/// For a hosted body: makes a leak, and waits until it has been written out.
void expect_a_new_leak_to_spill();

/// Where a leak's pages are when a test does its awkward thing.
struct Stage {
  std::string name;
  Settings settings;
  bool parked;

  /// Waits until most of `leak` is at this stage.
  void await(const Leak& leak) const;
};

const Stage& parked();
const Stage& parked_as_on_linux_6_1();
const Stage& spilled();
const Stage& spilled_without_uffd();

/// Runs `body` on a leak at each stage, then checks that every byte of the leak is intact.
void at_every_stage(const std::function<void(Leak&, const Stage&)>& body, const Settings& extra = {},
                    const Shape& shape = {});

/// Runs `body` with a short staleness, with userfaultfd and without.
void with_and_without_uffd(const std::function<void()>& body, const Settings& extra = {});

/// For a body that gives the keeper time to do harm, and must show that it was at work. Make it before the leak.
class KeeperAtWork {
 public:
  /// Waits for `least`, and until the keeper has examined a span since this was made.
  void await(std::chrono::milliseconds least) const;

 private:
  uint64_t examined_ = counter("examined_spans");
};

/// For a body: makes /proc/meminfo say `text`, to this thread and those that it starts. It needs root.
void fake_meminfo(const std::string& text);

/// Each says why the test, or part of it, is skipped if it returns false.
bool have_userfaultfd();
bool have_io_uring();
bool have_root();
bool have(bool feature, const std::string& what);

Settings operator+(Settings settings, const Settings& more);

/// Makes the tests' build of the library fail system calls (tests/support/faults.cpp).
Settings with_faults(const std::string& specification);

/// The path of something in the build directory.
std::string built(const std::string& name);

/// A function of one of the fixtures' libraries, which this loads.
template <class Function>
Function* load_fixture(const std::string& library, const char* name) {
  void* loaded = dlopen(built("tests/lib" + library + ".so").c_str(), RTLD_NOW);
  EXPECT(loaded != nullptr);
  return reinterpret_cast<Function*>(dlsym(loaded, name));
}

}  // namespace stanch::test
