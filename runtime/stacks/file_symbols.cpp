#include "runtime/stacks/file_symbols.h"

#include <fcntl.h>
#include <sys/mman.h>

namespace stanch {

FileSymbols::FileSymbols(const Module& module) {
  const Descriptor file = open_named(module.path().c_str(), O_RDONLY);
  const sys::Result size = sys::call(SYS_lseek, file.get(), 0, SEEK_END);
  if (size.value < static_cast<long>(sizeof(Elf64_Ehdr))) return;
  image_ = Mapping(sys::call(SYS_mmap, nullptr, size.value, PROT_READ, MAP_PRIVATE, file.get(), 0).pointer(),
                   round_up(static_cast<size_t>(size.value), kPageSize));
  if (!image_) return;
  const Elf64_Ehdr& header = *reinterpret_cast<const Elf64_Ehdr*>(image_.page(0));
  const bool has_header = sys::is_readable(address_of(module.start)) && std::memcmp(module.start, ELFMAG, SELFMAG) == 0;
  if (has_header && std::memcmp(module.start, &header, sizeof header) != 0) return;
  size_ = static_cast<uint64_t>(size.value);
  sections_ = table<Elf64_Shdr>(header.e_shoff, header.e_shnum * sizeof(Elf64_Shdr));
  names_section_ = header.e_shstrndx;
}

std::string_view FileSymbols::text_at(size_t section, size_t offset) const {
  const auto letters = section < sections_.size()
                           ? table<char>(sections_[section].sh_offset, sections_[section].sh_size)
                           : std::span<const char>();
  return offset < letters.size()
             ? std::string_view(&letters[offset], strnlen(&letters[offset], letters.size() - offset))
             : "";
}

}  // namespace stanch
