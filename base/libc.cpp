#include "base/libc.h"

#include <link.h>

#include <cstring>

#include "base/elf_image.h"
#include "base/sys.h"
#include "base/text.h"

// Every later glibc still has this table, though not for new programs.
asm(".symver stanch_error_texts, sys_errlist@" STANCH_GLIBC_OF_ERROR_TEXTS);
extern "C" [[gnu::visibility("default")]] const std::array<const char*, 134> stanch_error_texts;

namespace stanch {

const char* Errno::description() const {
  return static_cast<size_t>(value) < stanch_error_texts.size() ? stanch_error_texts[static_cast<size_t>(value)]
                                                                : nullptr;
}

namespace libc {
namespace {

bool describe(link_map& object, const ElfImage& image, uintptr_t address, dl_find_object& found) {
  uintptr_t start = UINTPTR_MAX;
  uintptr_t end = 0;
  found = {};
  for (const Elf64_Phdr& segment : image.segments()) {
    const uintptr_t begin = object.l_addr + segment.p_vaddr;
    if (segment.p_type == PT_LOAD)
      start = std::min(start, round_down(begin, kPageSize)), end = std::max(end, begin + segment.p_memsz);
    if (segment.p_type == PT_GNU_EH_FRAME) found.dlfo_eh_frame = pointer_at(begin);
  }
  found.dlfo_map_start = pointer_at(start);
  found.dlfo_map_end = pointer_at(end);
  found.dlfo_link_map = &object;
  return start <= address && address < end;
}

}  // namespace

int search_loaded_objects(void* address, dl_find_object* found) {
  constexpr int kMostObjects = 1 << 16;
  link_map* const program = _r_debug.r_map;
  if (program == nullptr) return -1;
  const std::span segments(reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM));
  if (describe(*program, ElfImage(program->l_addr, segments), address_of(address), *found)) return 0;

  // A library begins at its bias, so only the nearest one below can hold the address.
  link_map* nearest = nullptr;
  uintptr_t start = 0;
  link_map* each = program;
  for (int count = 0; count < kMostObjects; ++count) {
    each = __atomic_load_n(&each->l_next, __ATOMIC_ACQUIRE);
    if (!sys::is_readable(address_of(each)) || !sys::is_readable(address_of(each) + offsetof(link_map, l_next))) break;
    if (const uintptr_t bias = each->l_addr; bias <= address_of(address) && bias > start) nearest = each, start = bias;
  }
  // Beyond its dynamic section the address may be in no object, and then nothing keeps this one from being unloaded.
  const bool stays = nearest != nullptr && (address < nearest->l_ld || _r_debug.r_state != r_debug::RT_DELETE);
  if (!stays || !sys::is_readable(start) || std::memcmp(pointer_at(start), ELFMAG, SELFMAG) != 0) return -1;
  return describe(*nearest, ElfImage(pointer_at(start)), address_of(address), *found) ? 0 : -1;
}

}  // namespace libc
}  // namespace stanch
