// Questions about the other objects in the process, answered without dlsym, which allocates and disturbs dlerror.
#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "base/elf_image.h"
#include "base/pages.h"

// NOLINTBEGIN(modernize-avoid-c-arrays): the linker's names for the two ends of this library.
extern "C" [[gnu::visibility("hidden")]] const std::byte __ehdr_start[];
extern "C" [[gnu::visibility("hidden")]] const std::byte _end[];
// NOLINTEND(modernize-avoid-c-arrays)

namespace stanch {

/// The first loaded object, other than this library, that defines `name`.
std::optional<ElfImage> find_definer(std::string_view name);

/// The address of `name` in the first object that defines both it and `landmark`, or null.
void* find_beside(std::string_view landmark, std::string_view name);

/// The address of `name` in an object other than this library, or null. A null `version` stands for any.
void* find_in_another(std::string_view name, const char* version);

/// Whether the program, or a library preloaded ahead of this one, defines any of `names`.
bool is_any_defined_before_us(std::span<const char* const> names);

ElfImage our_image();

/// The library's code and data.
inline PageRange our_extent() {
  return {const_cast<std::byte*>(__ehdr_start), round_up(address_of(_end), kPageSize) - address_of(__ehdr_start)};
}
bool is_defined_between_us_and_libc(std::string_view name);

}  // namespace stanch
