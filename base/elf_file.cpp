#include "base/elf_file.h"

#include <elf.h>

#include <algorithm>
#include <array>
#include <span>

#include "base/owned.h"
#include "base/text.h"

namespace stanch {

std::optional<FileExtent> dynamic_names_in(std::string_view path) {
  const Descriptor file = Descriptor::open(Path(path).c_str(), O_RDONLY);
  const auto read = [&](auto& into, uint64_t at) { return sys::call(SYS_pread64, file.get(), &into, sizeof into, at); };
  Elf64_Ehdr header{};
  std::array<Elf64_Phdr, 32> all_segments{};
  std::array<Elf64_Dyn, 256> entries{};
  if (!file || !read(header, 0) || !read(all_segments, header.e_phoff)) return std::nullopt;
  const auto segments = std::span(all_segments).first(std::min<size_t>(header.e_phnum, all_segments.size()));
  const auto dynamic = std::ranges::find(segments, uint32_t{PT_DYNAMIC}, &Elf64_Phdr::p_type);
  if (dynamic == segments.end() || !read(entries, dynamic->p_offset)) return std::nullopt;
  auto* const end = std::ranges::find(entries, DT_NULL, &Elf64_Dyn::d_tag);
  const auto value_of = [&](int64_t tag) {
    const auto* entry = std::ranges::find(entries.begin(), end, tag, &Elf64_Dyn::d_tag);
    return entry != end ? entry->d_un.d_val : 0;
  };
  for (const Elf64_Phdr& segment : segments) {
    const uint64_t into = value_of(DT_STRTAB) - segment.p_vaddr;
    if (segment.p_type == PT_LOAD && into < segment.p_filesz && value_of(DT_STRSZ) != 0)
      return FileExtent{segment.p_offset + into, std::min(value_of(DT_STRSZ), segment.p_filesz - into)};
  }
  return std::nullopt;
}

}  // namespace stanch
