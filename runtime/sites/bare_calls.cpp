#include "runtime/sites/bare_calls.h"

#include <sys/syscall.h>

#include <algorithm>

#include "cpu/bare_calls.h"
#include "runtime/stacks/modules.h"

namespace stanch {

bool holds_bare_memory_call(std::span<const std::byte> code) {
  bool found = false;
  for_each_bare_call(code, [&](BareCall call) {
    found |= call.is_any_of({SYS_mprotect, SYS_munmap, SYS_mremap, SYS_madvise});
  });
  return found;
}

bool makes_bare_memory_calls(uintptr_t return_address) {
  const std::optional<ElfImage> image = image_holding(return_address);
  return !image || std::ranges::any_of(image->segments(), [&](const Elf64_Phdr& segment) {
    return segment.p_type == PT_LOAD && segment.p_flags == (PF_R | PF_X) &&
           holds_bare_memory_call({pointer_at(image->bias() + segment.p_vaddr), segment.p_filesz});
  });
}

}  // namespace stanch
