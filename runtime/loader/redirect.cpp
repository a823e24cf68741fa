#include "runtime/loader/redirect.h"

#include <link.h>
#include <sys/mman.h>

#include <algorithm>

#include "base/sys.h"
#include "runtime/loader/loaded_objects.h"

namespace stanch {
namespace {

/// Runs `change` with the `size` bytes at `place` writable.
template <class Change>
void change_image(const ElfImage& image, const void* place, size_t size, Change change) {
  const size_t page_size = kernels_page_size();
  int protection = 0;
  bool is_sealed = false;
  for (const Elf64_Phdr& segment : image.segments()) {
    const uintptr_t begin = image.bias() + segment.p_vaddr;
    if (address_of(place) - begin >= segment.p_memsz) continue;
    if (segment.p_type == PT_LOAD)
      protection = PROT_READ | ((segment.p_flags & PF_X) != 0 ? PROT_EXEC : 0) |
                   ((segment.p_flags & PF_W) != 0 ? PROT_WRITE : 0);
    if (segment.p_type == PT_GNU_RELRO) is_sealed = address_of(place) < round_down(begin + segment.p_memsz, page_size);
  }
  const uintptr_t first = round_down(address_of(place), page_size);
  const PageRange pages{pointer_at(first), round_up(address_of(place) + size, page_size) - first};
  if (protection == 0 || !sys::call(SYS_mprotect, pages.begin, pages.size, protection | PROT_WRITE)) return;
  change();
  sys::call(SYS_mprotect, pages.begin, pages.size, is_sealed ? PROT_READ : protection);
}

}  // namespace

void rewrite_symbol(const ElfImage& image, const Elf64_Sym& symbol, uintptr_t address) {
  change_image(image, &symbol, sizeof symbol, [&] {
    auto& entry = const_cast<Elf64_Sym&>(symbol);
    entry.st_value = address - image.bias();
    entry.st_info = ELF64_ST_INFO(ELF64_ST_BIND(entry.st_info), STT_FUNC);
  });
}

void rebind(std::span<const Redirection> redirections) {
  const auto rebind_object = [](dl_phdr_info* object, size_t, void* argument) {
    const auto wanted = *static_cast<std::span<const Redirection>*>(argument);
    const ElfImage image(object->dlpi_addr, {object->dlpi_phdr, object->dlpi_phnum});
    if (image.bias() == our_image().bias()) return 0;
    for (const std::span<const Elf64_Rela> table : image.relocations()) {
      for (const Elf64_Rela& relocation : table) {
        const auto type = ELF64_R_TYPE(relocation.r_info);
        auto* slot = reinterpret_cast<uintptr_t*>(image.bias() + relocation.r_offset);
        if (std::ranges::count(cpu::kAddressRelocations, type) == 0 || address_of(slot) % sizeof *slot != 0) continue;
        // memcpy and memmove may be one function, so the name counts too.
        const auto found = std::ranges::find_if(wanted, [&](const Redirection& each) {
          return each.from == *slot && each.name == image.name_of(relocation);
        });
        if (found != wanted.end()) change_image(image, slot, sizeof *slot, [&] { *slot = found->to; });
      }
    }
    return 0;
  };
  dl_iterate_phdr(rebind_object, &redirections);
}

}  // namespace stanch
