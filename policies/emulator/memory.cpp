#include "policies/emulator/memory.h"

#include <cstring>

namespace stanch::emulator {

void copy_operand(std::byte* to, const std::byte* from, size_t size) {
  switch (size) {
    case 1:
      *to = *from;
      break;
    case 2:
      std::memcpy(to, from, 2);
      break;
    case 4:
      std::memcpy(to, from, 4);
      break;
    case 8:
      std::memcpy(to, from, 8);
      break;
    default:
      std::memmove(to, from, size);
  }
}

}  // namespace stanch::emulator
