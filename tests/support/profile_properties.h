// What must hold of the profile's parser on any bytes. The unit tests and the fuzzer share it.
#pragma once

#include <string>

#include "base/files.h"
#include "base/profile/verdict.h"

namespace stanch::test {

inline std::string printed(const profile::Profile& profile) {
  Document text;
  print(profile, text);
  return std::string(text.view());
}

enum class Reading : uint8_t { kRefused, kRead, kUnsound };

inline Reading read_any_bytes(std::string_view bytes) {
  Document text;
  if (decode_edited_text(bytes, text) != 0) return Reading::kRefused;
  profile::Profile profile;
  if (const profile::Problem problem = parse(text.view(), profile)) {
    const bool is_one_line =
        std::ranges::none_of(problem.text.view(), [](unsigned char letter) { return letter < ' '; });
    return problem.line != 0 && is_one_line ? Reading::kRefused : Reading::kUnsound;
  }
  for (const profile::Site& site : profile.sites) {
    const profile::Verdict verdict = judge(site, CyclicRule::kBounded);
    const bool has_room = verdict.capacity != 0 && (site.capacity != 0 || verdict.capacity > verdict.bound);
    if (site.depth == 0 || (verdict.policy == profile::Policy::kCyclic && !has_room)) return Reading::kUnsound;
  }
  profile::Profile again;
  return !parse(printed(profile), again) && printed(again) == printed(profile) ? Reading::kRead : Reading::kUnsound;
}

}  // namespace stanch::test
