// A read-only view of a loaded ELF object. It takes no loader lock and allocates nothing.
#pragma once

#include <elf.h>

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

  /// Empty if the object has none.
  [[nodiscard]] std::span<const std::byte> build_id() const;

 private:
  template <class T>
  const T* dynamic_table(Elf64_Sxword tag) const;

  std::span<const Elf64_Phdr> segments_;
  uintptr_t bias_ = 0;
};

}  // namespace stanch
