#include "base/options.h"

#include <doctest/doctest.h>

#include <filesystem>
#include <random>
#include <vector>

#include "base/option_values.h"
#include "base/pages.h"

namespace stanch::test {
namespace {

std::vector<std::string> complaints;

Options parse(std::vector<const char*> environment) {
  complaints.clear();
  environment.push_back(nullptr);
  Options parsed;
  read_options(parsed, environment.data(), [](std::string_view line) { complaints.emplace_back(line); });
  return parsed;
}

TEST_CASE("options: every default is valid") {
  for (const OptionSpec& spec : option_specs()) {
    Options parsed;
    CHECK_MESSAGE(set_option(parsed, spec, spec.fallback), spec.name);
  }
  const Options parsed = parse({"RUNTIME_STALE_MS=", "RUNTIME_DIRECTORY=/run/service", "RUNTIME_ENV=production"});
  CHECK((parsed.mode == Mode::kHold && parsed.stale == 30s && parsed.spill_dir.view() == "/var/tmp"));
  CHECK((parsed.uffd && parsed.pause && parsed.log_enabled && !parsed.spill_limit && complaints.empty()));
}

TEST_CASE("options: case and stray spaces do not matter") {
  const Options parsed = parse({"RUNTIME_MODE= Off\r", "RUNTIME_STALE_MS=\t250 ms", "RUNTIME_SPILL_DIR= NONE ",
                                "RUNTIME_SPILL_LIMIT= 2 g ", "RUNTIME_UFFD=OFF", "RUNTIME_LOG= My Log "});
  CHECK((parsed.mode == Mode::kOff && parsed.stale == 250ms && parsed.spill_dir.empty() && !parsed.uffd));
  CHECK(parsed.spill_limit == 2 * kGiB);
  CHECK(parsed.log_file.view() == (std::filesystem::current_path() / "My Log").string());
  CHECK(complaints.empty());
}

TEST_CASE("options: sizes") {
  for (const auto& example : std::vector<std::pair<const char*, uint64_t>>{
           {"0", 0}, {"4096", 4096}, {"12B", 12}, {"512k", 512 * kKiB}, {"3MB", 3 * kMiB}, {"1.5 GiB", 1536 * kMiB}}) {
    CHECK_MESSAGE(parse_size(example.first) == example.second, example.first);
  }
  for (const char* text :
       {"", "G", "-1", "1.5", "1.G", "1,5G", "5 X", "5Mi", "1e6", "99999999999T", "18446744073709551616"}) {
    CHECK_MESSAGE(!parse_size(text), text);
  }
}

TEST_CASE("options: a bad value gets one line that names it and the valid ones") {
  const Options parsed = parse({"RUNTIME_MODE=enforec", "RUNTIME_STALE_MS=0"});
  CHECK((parsed.mode == Mode::kHold && parsed.stale == 30s));
  REQUIRE(complaints.size() == 2);
  CHECK(complaints[0].starts_with("RUNTIME_MODE=\"enforec\" is not valid: expected hold, observe, enforce"));
  CHECK(complaints[1].ends_with("expected milliseconds from 1 to 86400000; using 30000"));
}

TEST_CASE("options: a name that is nearly ours is pointed out") {
  for (const char* variable : {"RUNTIME_STALE=1", "RUNTIME_STALEMS=1", "RUNTIME_stale_ms=1", "RUNTIME_STALE_SM=1"}) {
    parse({variable});
    CHECK_MESSAGE((complaints.size() == 1 && complaints[0].ends_with("did you mean RUNTIME_STALE_MS?")), variable);
  }
}

TEST_CASE("options: any bytes give a usable result and at most one line") {
  std::mt19937_64 random(1);
  for (int round = 0; round < 5000; ++round) {
    std::string variable = "RUNTIME_" + std::string(option_specs()[random() % option_specs().size()].name) + '=';
    for (size_t length = random() % (size_t{2} << random() % 11); length-- > 0;) {
      variable += random() % 2 == 0 ? "0123456789.kMG /"[random() % 16] : static_cast<char>(1 + random() % 255);
    }
    REQUIRE(parse({variable.c_str()}).stale >= 1ms);
    REQUIRE((complaints.empty() || (complaints.size() == 1 && complaints[0].find('\n') == std::string::npos)));
  }
}

}  // namespace
}  // namespace stanch::test
