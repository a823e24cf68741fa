#include "runtime/stacks/modules.h"

#include <link.h>
#include <sys/auxv.h>

#include "base/elf_image.h"
#include "base/files.h"
#include "base/libc.h"
#include "base/option_values.h"
#include "base/options.h"
#include "base/random.h"

namespace stanch {
namespace {

std::optional<ElfImage> image_of(const link_map& object, const void* start) {
  // The loader may report the start of a segment, where the program's own are not contiguous.
  if (*object.l_name == '\0')
    return ElfImage(object.l_addr, {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM)});
  if (!sys::is_readable(address_of(start)) || std::memcmp(start, ELFMAG, SELFMAG) != 0) return std::nullopt;
  return ElfImage(static_cast<const std::byte*>(start));
}

uint64_t hash_code(const ElfImage& image) {
  uint64_t hash = 0;
  for (const Elf64_Phdr& segment : image.segments()) {
    if (segment.p_type != PT_LOAD || segment.p_flags != (PF_R | PF_X)) continue;
    for (size_t at = 0; at + sizeof hash <= segment.p_filesz; at += sizeof hash) {
      uint64_t word = 0;
      std::memcpy(&word, pointer_at(image.bias() + segment.p_vaddr + at), sizeof word);
      hash = scramble(hash + word);
    }
  }
  return hash;
}

void identify(const ElfImage& image, Module& module) {
  for (const std::byte byte : image.build_id()) module.build_id << HexByte{byte};
  module.identity = module.build_id;
  if (module.identity.empty() && !options.profile.empty()) module.identity << Hex{hash_code(image)};
}

}  // namespace

std::optional<ElfImage> image_holding(uintptr_t return_address) {
  dl_find_object found;
  if (!libc::find_object(pointer_at(return_address - 1), found)) return std::nullopt;
  return image_of(*found.dlfo_link_map, found.dlfo_map_start);
}

bool CodeAddress::is_in_libc() const { return module() != nullptr && module()->name.view().ends_with("/libc.so.6"); }

Path Module::path() const {
  Path path;
  return is_program() ? program_path() : parse_path(name.view(), path) ? path : name;
}

CodeAddress Modules::locate(uintptr_t return_address) {
  const Lock lock(stacks_mutex);
  const auto within = [&](auto place) {
    return CodeAddress{return_address - (*place)->bias, 0, static_cast<size_t>(place - all().begin()) + 1};
  };
  std::byte* call = pointer_at(return_address - 1);
  auto known = std::ranges::find_if(all(), [&](const Module* each) { return each->range.contains(call); });
  if (known != all().end()) return within(known);

  dl_find_object found;
  arena::Owned<Module> module(libc::find_object(call, found) ? arena::create<Module>() : nullptr);
  if (!module) return {return_address, 0, 0};
  module->bias = found.dlfo_link_map->l_addr;
  module->start = found.dlfo_map_start;
  module->name << found.dlfo_link_map->l_name;
  if (const std::optional<ElfImage> image = image_of(*found.dlfo_link_map, found.dlfo_map_start))
    identify(*image, *module);
  known = std::ranges::find_if(all(), [&](const Module* each) {
    return each->bias == module->bias && each->identity.view() == module->identity.view() &&
           (!module->identity.empty() || each->name.view() == module->name.view());
  });
  if (known == all().end()) {
    if (size_ == modules_.size()) return {return_address, 0, 0};
    modules_[size_] = module.release();
    ++size_;
  }
  (*known)->range = {static_cast<std::byte*>(found.dlfo_map_start),
                     address_of(found.dlfo_map_end) - address_of(found.dlfo_map_start)};
  return within(known);
}

void Modules::note_all() {
  dl_iterate_phdr(
      [](dl_phdr_info* object, size_t, void* self) {
        for (const Elf64_Phdr& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
          if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X) != 0)
            static_cast<Modules*>(self)->locate(object->dlpi_addr + segment.p_vaddr + 1);
        }
        return 0;
      },
      this);
}

void Modules::doubt_all() {
  const Lock lock(stacks_mutex);
  for (Module* module : all()) module->range = {};
}

}  // namespace stanch
