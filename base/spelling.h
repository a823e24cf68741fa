#pragma once

#include <algorithm>
#include <array>
#include <numeric>

#include "base/text.h"

namespace stanch {

/// The number of letters to insert, delete or replace to turn `text` into `name`, ignoring case. `name` is short.
inline size_t edit_distance(std::string_view text, std::string_view name) {
  std::array<size_t, 32> row{};
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : text) {
    size_t diagonal = row[0]++;
    for (size_t at = 1; at <= name.size(); ++at) {
      const size_t replaced = diagonal + (lower_case(letter) == lower_case(name[at - 1]) ? 0 : 1);
      diagonal = row[at];
      row[at] = std::min({replaced, row[at] + 1, row[at - 1] + 1});
    }
  }
  return row[name.size()];
}

/// Whether `text` is a likely slip for `name`.
inline bool is_nearly(std::string_view text, std::string_view name) {
  const bool cut_short = text.size() >= 5 && name.starts_with(text);
  const bool transposed = text.size() == name.size() && std::ranges::is_permutation(text, name);
  return cut_short || transposed || edit_distance(text, name) <= (name.size() > 5 ? 2 : 1);
}

}  // namespace stanch
