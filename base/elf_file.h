// Reads the headers of an ELF object from its file, which leaves its pages unmapped.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace stanch {

struct FileExtent {
  uint64_t offset = 0;
  size_t size = 0;
};

/// Where the file has the names that the object imports and exports.
std::optional<FileExtent> dynamic_names_in(std::string_view path);

}  // namespace stanch
