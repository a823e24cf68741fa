#include "base/elf_image.h"

#include "base/sys.h"

namespace stanch {

ElfImage::ElfImage(const std::byte* header) {
  const auto* elf = reinterpret_cast<const Elf64_Ehdr*>(header);
  segments_ = {reinterpret_cast<const Elf64_Phdr*>(header + elf->e_phoff), elf->e_phnum};
  for (const Elf64_Phdr& segment : segments_) {
    if (segment.p_type == PT_LOAD) {
      bias_ = address_of(header) - (segment.p_vaddr - segment.p_offset);
      break;
    }
  }
}

template <class T>
const T* ElfImage::dynamic_table(Elf64_Sxword tag) const {
  for (const Elf64_Phdr& segment : segments_) {
    if (segment.p_type != PT_DYNAMIC) continue;
    for (const auto* entry = reinterpret_cast<const Elf64_Dyn*>(bias_ + segment.p_vaddr); entry->d_tag != DT_NULL;
         ++entry) {
      // glibc relocates these entries in place, except in read-only objects such as the vDSO.
      const uintptr_t address = entry->d_un.d_ptr;
      if (entry->d_tag == tag) return reinterpret_cast<const T*>(address < bias_ ? address + bias_ : address);
    }
  }
  return nullptr;
}

std::span<const std::byte> ElfImage::build_id() const {
  for (const Elf64_Phdr& segment : segments_) {
    if (segment.p_type != PT_NOTE || !sys::is_readable(bias_ + segment.p_vaddr)) continue;
    const size_t unit = segment.p_align == 8 ? 8 : 4;
    const uintptr_t end = bias_ + segment.p_vaddr + segment.p_memsz;
    for (uintptr_t at = bias_ + segment.p_vaddr; at + sizeof(Elf64_Nhdr) <= end;) {
      const auto* note = reinterpret_cast<const Elf64_Nhdr*>(at);
      const uintptr_t contents = round_up(at + sizeof *note + note->n_namesz, unit);
      at = round_up(contents + note->n_descsz, unit);
      if (at <= end && note->n_type == NT_GNU_BUILD_ID && note->n_namesz == sizeof "GNU")
        return {pointer_at(contents), note->n_descsz};
    }
  }
  return {};
}

const Elf64_Sym* ElfImage::find_symbol(std::string_view name) const {
  const auto* table = dynamic_table<uint32_t>(DT_GNU_HASH);
  const auto* symbols = dynamic_table<Elf64_Sym>(DT_SYMTAB);
  const auto* strings = dynamic_table<char>(DT_STRTAB);
  if (table == nullptr || symbols == nullptr || strings == nullptr || table[0] == 0) return nullptr;

  const uint32_t bucket_count = table[0];
  const uint32_t first_hashed = table[1];
  const uint32_t* buckets = table + 4 + size_t{table[2]} * 2;  // Past the header and the 64-bit Bloom words.
  const uint32_t* chain = buckets + bucket_count;

  uint32_t hash = 5381;
  for (const char letter : name) hash = hash * 33 + static_cast<unsigned char>(letter);
  for (uint32_t index = buckets[hash % bucket_count]; index >= first_hashed && index != 0; ++index) {
    if (symbols[index].st_shndx != SHN_UNDEF && name == strings + symbols[index].st_name) return &symbols[index];
    if ((chain[index - first_hashed] & 1) != 0) break;
  }
  return nullptr;
}

}  // namespace stanch
