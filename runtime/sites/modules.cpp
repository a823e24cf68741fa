#include "runtime/sites/modules.h"

#include <fcntl.h>
#include <link.h>
#include <sys/auxv.h>

#include "base/arena.h"
#include "base/elf_image.h"
#include "base/option_values.h"
#include "base/sys.h"

namespace stanch {
namespace {

Text<65> build_id_of(const link_map& object, const void* start) {
  // The loader may report the start of a segment, where the program's own are not contiguous.
  const bool is_program = *object.l_name == '\0';
  if (!is_program && (!sys::is_readable(address_of(start)) || std::memcmp(start, ELFMAG, SELFMAG) != 0)) return {};
  const ElfImage image =
      is_program
          ? ElfImage(object.l_addr, {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM)})
          : ElfImage(static_cast<const std::byte*>(start));
  Text<65> text;
  for (const std::byte byte : image.build_id()) text << HexByte{byte};
  return text;
}

}  // namespace

Path Module::path() const {
  Path path;
  if (!name.empty()) return parse_path(name.view(), path) ? path : name;
  std::array<char, sizeof(Path)> program{};
  sys::call(SYS_readlinkat, AT_FDCWD, "/proc/thread-self/exe", program.data(), program.size() - 1);
  return Path(program.data());
}

CodeAddress Modules::locate(uintptr_t return_address) {
  dl_find_object found;
  if (_dl_find_object(pointer_at(return_address - 1), &found) != 0) return {nullptr, return_address};
  const link_map& object = *found.dlfo_link_map;
  const Text<65> build_id = build_id_of(object, found.dlfo_map_start);
  for (const Module& module : modules_) {
    if (module.bias == object.l_addr && module.build_id.view() == build_id.view())
      return {&module, return_address - module.bias};
  }
  Module* module = arena::create<Module>();
  if (module == nullptr) return {nullptr, return_address};
  module->index = static_cast<uint32_t>(modules_.size());
  module->bias = object.l_addr;
  module->name << object.l_name;
  module->build_id = build_id;
  modules_.push_back(*module);
  return {module, return_address - module->bias};
}

}  // namespace stanch
