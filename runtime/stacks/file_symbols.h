// The symbols of a module's file, which has those that the loader leaves out.
#pragma once

#include <elf.h>

#include "base/files.h"
#include "runtime/stacks/modules.h"

namespace stanch {

class FileSymbols {
 public:
  /// It has none if the file is damaged, or is no longer the one that is loaded.
  explicit FileSymbols(const Module& module);

  /// Calls `visit(symbol, name)` for those of both tables.
  template <class Visit>
  void for_each(Visit visit) const {
    for (const Elf64_Shdr& section : sections_) {
      if (section.sh_type != SHT_SYMTAB && section.sh_type != SHT_DYNSYM) continue;
      for (const Elf64_Sym& symbol : table<Elf64_Sym>(section.sh_offset, section.sh_size))
        visit(symbol, text_at(section.sh_link, symbol.st_name));
    }
  }

  [[nodiscard]] std::string_view section_of(const Elf64_Sym& symbol) const {
    return symbol.st_shndx < sections_.size() ? text_at(names_section_, sections_[symbol.st_shndx].sh_name) : "";
  }

 private:
  template <class T>
  [[nodiscard]] std::span<const T> table(uint64_t offset, uint64_t bytes) const {
    if (offset > size_ || bytes > size_ - offset || offset % alignof(T) != 0) return {};
    return {reinterpret_cast<const T*>(image_.page(0) + offset), bytes / sizeof(T)};
  }
  [[nodiscard]] std::string_view text_at(size_t section, size_t offset) const;

  Mapping image_;
  uint64_t size_ = 0;
  std::span<const Elf64_Shdr> sections_;
  size_t names_section_ = 0;
};

}  // namespace stanch
