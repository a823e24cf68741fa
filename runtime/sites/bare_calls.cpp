#include "runtime/sites/bare_calls.h"

#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "runtime/stacks/modules.h"

namespace stanch {

bool holds_bare_memory_call(std::span<const std::byte> code) {
  constexpr std::array<char, 4> kNumbers{SYS_mprotect, SYS_munmap, SYS_mremap, SYS_madvise};
  constexpr size_t kReach = 48;
  const std::string_view text(reinterpret_cast<const char*>(code.data()), code.size());
  for (size_t at = 0; (at = text.find("\x0f\x05", at)) != std::string_view::npos; ++at) {
    const std::string_view before(text.data() + at - std::min(at, kReach), std::min(at, kReach));
    // The last byte of "mov eax" and of "mov rax", and then the number.
    for (const char opcode : {'\xb8', '\xc0'}) {
      for (const char number : kNumbers) {
        const std::array<char, 5> load{opcode, number, 0, 0, 0};
        if (before.find({load.data(), load.size()}) != std::string_view::npos) return true;
      }
    }
  }
  return false;
}

bool makes_bare_memory_calls(uintptr_t return_address) {
  const std::optional<ElfImage> image = image_holding(return_address);
  return !image || std::ranges::any_of(image->segments(), [&](const Elf64_Phdr& segment) {
    return segment.p_type == PT_LOAD && segment.p_flags == (PF_R | PF_X) &&
           holds_bare_memory_call({pointer_at(image->bias() + segment.p_vaddr), segment.p_filesz});
  });
}

}  // namespace stanch
