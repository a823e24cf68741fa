#include "base/elf_image.h"

#include <algorithm>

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

const void* ElfImage::find_table(Elf64_Sxword tag) const {
  for (const Elf64_Phdr& segment : segments_) {
    if (segment.p_type != PT_DYNAMIC) continue;
    for (const auto* entry = reinterpret_cast<const Elf64_Dyn*>(bias_ + segment.p_vaddr); entry->d_tag != DT_NULL;
         ++entry) {
      // glibc relocates these entries in place, except in read-only objects such as the vDSO.
      const uintptr_t address = entry->d_un.d_ptr;
      if (entry->d_tag == tag) return pointer_at(address < bias_ ? address + bias_ : address);
    }
  }
  return nullptr;
}

std::array<std::span<const Elf64_Rela>, 2> ElfImage::relocations() const {
  const auto table = [&](Elf64_Sxword start, Elf64_Sxword size) {
    // find_table() takes every entry for an address.
    const uintptr_t bytes = address_of(find_table(size));
    return std::span(dynamic_table<Elf64_Rela>(start), (bytes >= bias_ ? bytes - bias_ : bytes) / sizeof(Elf64_Rela));
  };
  return {table(DT_RELA, DT_RELASZ), table(DT_JMPREL, DT_PLTRELSZ)};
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

std::span<const Elf64_Sym> ElfImage::hashed_symbols() const {
  const auto* table = dynamic_table<uint32_t>(DT_GNU_HASH);
  if (table == nullptr || table[0] == 0) return {};
  const uint32_t first_hashed = table[1];
  const std::span buckets(table + 4 + size_t{table[2]} * 2, table[0]);
  uint32_t last = std::ranges::max(buckets);
  if (last < first_hashed) return {};
  while ((buckets.data()[buckets.size() + last - first_hashed] & 1) == 0) ++last;
  return {dynamic_table<Elf64_Sym>(DT_SYMTAB) + first_hashed, last + 1 - first_hashed};
}

std::string_view ElfImage::version_of(const Elf64_Sym& symbol) const {
  const auto* indexes = dynamic_table<Elf64_Versym>(DT_VERSYM);
  const unsigned index = indexes != nullptr ? indexes[&symbol - dynamic_table<Elf64_Sym>(DT_SYMTAB)] & 0x7fff : 0;
  for (const auto* at = dynamic_table<std::byte>(DT_VERDEF); at != nullptr && index > VER_NDX_GLOBAL;) {
    const auto* version = reinterpret_cast<const Elf64_Verdef*>(at);
    if (version->vd_ndx == index)
      return dynamic_table<char>(DT_STRTAB) + reinterpret_cast<const Elf64_Verdaux*>(at + version->vd_aux)->vda_name;
    at = version->vd_next != 0 ? at + version->vd_next : nullptr;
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
