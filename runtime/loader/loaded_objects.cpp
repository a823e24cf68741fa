#include "runtime/loader/loaded_objects.h"

#include <link.h>

#include <algorithm>

#include "cpu/basics.h"

namespace stanch {
namespace {

/// Calls `visit(image)` in load order until it returns true.
template <class Visit>
void for_each_object(Visit visit) {
  dl_iterate_phdr(
      [](dl_phdr_info* info, size_t, void* argument) {
        return (*static_cast<Visit*>(argument))(ElfImage(info->dlpi_addr, {info->dlpi_phdr, info->dlpi_phnum})) ? 1 : 0;
      },
      &visit);
}

bool is_ours(const ElfImage& image) { return image.bias() == our_image().bias(); }

}  // namespace

ElfImage our_image() { return ElfImage(__ehdr_start); }

std::optional<ElfImage> find_definer(std::string_view name) {
  std::optional<ElfImage> found;
  for_each_object([&](const ElfImage& image) {
    if (!is_ours(image) && image.find_symbol(name) != nullptr) found = image;
    return found.has_value();
  });
  return found;
}

void* find_beside(std::string_view landmark, std::string_view name) {
  uintptr_t address = 0;
  for_each_object([&](const ElfImage& image) {
    const Elf64_Sym* symbol = image.find_symbol(landmark) != nullptr ? image.find_symbol(name) : nullptr;
    if (symbol != nullptr) address = image.bias() + symbol->st_value;
    return symbol != nullptr;
  });
  return reinterpret_cast<void*>(address);
}

void* find_in_another(std::string_view name, const char* version) {
  uintptr_t address = 0;
  for_each_object([&](const ElfImage& image) {
    if (is_ours(image) || image.find_symbol(name) == nullptr) return false;
    image.for_each_symbol([&](const Elf64_Sym& symbol, std::string_view each, std::string_view its_version) {
      // The program's own would be a wrapper too, and would call ours again.
      if (each == name && !its_version.empty() && (version == nullptr || its_version == version))
        address = image.bias() + symbol.st_value;
    });
    return address != 0;
  });
  return reinterpret_cast<void*>(address);
}

bool is_defined_between_us_and_libc(std::string_view name) {
  bool is_past_us = false;
  bool defined = false;
  for_each_object([&](const ElfImage& image) {
    if (!is_past_us) return is_past_us = is_ours(image), false;
    if (image.find_symbol("gnu_get_libc_version") != nullptr) return true;
    // Before glibc 2.34, some of libc is in libraries of its own, such as libpthread.
    return image.find_symbol(STANCH_FIRST_GLIBC) == nullptr && (defined = image.find_symbol(name) != nullptr);
  });
  return defined;
}

bool is_any_defined_before_us(std::span<const char* const> names) {
  bool defined = false;
  for_each_object([&](const ElfImage& image) {
    if (is_ours(image)) return true;
    return defined = std::ranges::any_of(names, [&](const char* name) { return image.find_symbol(name) != nullptr; });
  });
  return defined;
}

}  // namespace stanch
