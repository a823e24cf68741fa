// A read-only view of a loaded ELF object. It takes no loader lock and allocates nothing.
#pragma once

#include <elf.h>

#include <array>
#include <cstddef>
#include <span>
#include <string_view>

namespace stanch {

class ElfImage {
 public:
  /// `header` is where the object's first byte is mapped.
  explicit ElfImage(const std::byte* header);
  ElfImage(uintptr_t bias, std::span<const Elf64_Phdr> segments) : segments_(segments), bias_(bias) {}

  /// What the loader added to each address in the file.
  [[nodiscard]] uintptr_t bias() const { return bias_; }
  [[nodiscard]] std::span<const Elf64_Phdr> segments() const { return segments_; }

  /// The entry of the dynamic symbol table that defines `name`, or null.
  [[nodiscard]] const Elf64_Sym* find_symbol(std::string_view name) const;

  /// Calls `visit(symbol, name, version)` for each symbol that the object defines. The version may be empty.
  template <class Visit>
  void for_each_symbol(Visit visit) const {
    const auto* names = dynamic_table<char>(DT_STRTAB);
    for (const Elf64_Sym& symbol : hashed_symbols()) {
      if (symbol.st_shndx != SHN_UNDEF) visit(symbol, std::string_view(names + symbol.st_name), version_of(symbol));
    }
  }

  [[nodiscard]] std::string_view name_of(const Elf64_Rela& relocation) const {
    return dynamic_table<char>(DT_STRTAB) + dynamic_table<Elf64_Sym>(DT_SYMTAB)[ELF64_R_SYM(relocation.r_info)].st_name;
  }
  /// Those of its data, and those of its calls.
  [[nodiscard]] std::array<std::span<const Elf64_Rela>, 2> relocations() const;

  /// Empty if the object has none.
  [[nodiscard]] std::span<const std::byte> build_id() const;

 private:
  template <class T>
  [[nodiscard]] const T* dynamic_table(Elf64_Sxword tag) const {
    return static_cast<const T*>(find_table(tag));
  }
  [[nodiscard]] const void* find_table(Elf64_Sxword tag) const;
  [[nodiscard]] std::span<const Elf64_Sym> hashed_symbols() const;
  [[nodiscard]] std::string_view version_of(const Elf64_Sym& symbol) const;

  std::span<const Elf64_Phdr> segments_;
  uintptr_t bias_ = 0;
};

}  // namespace stanch
