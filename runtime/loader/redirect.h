// Making the loader's tables name another function, after it has loaded them.
#pragma once

#include <span>

#include "base/elf_image.h"

namespace stanch {

/// From now on the loader binds the `symbol` of `image` to the function at `address`.
void rewrite_symbol(const ElfImage& image, const Elf64_Sym& symbol, uintptr_t address);

struct Redirection {
  std::string_view name;
  uintptr_t from = 0;
  uintptr_t to = 0;
};
/// Changes what is bound already, in every object but this library. For start-up.
void rebind(std::span<const Redirection> redirections);

}  // namespace stanch
