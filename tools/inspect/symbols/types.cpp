#include "tools/inspect/symbols/types.h"

#include "tools/inspect/symbols/user_frame.h"

namespace stanch::inspect {
namespace {

bool is_structure(Dwarf_Die& type) {
  const int tag = dwarf_tag(&type);
  return tag == DW_TAG_structure_type || tag == DW_TAG_class_type || tag == DW_TAG_union_type;
}

uint64_t size_of(Dwarf_Die& type) {
  Dwarf_Word size = 0;
  return dwarf_aggregate_size(&type, &size) == 0 ? size : 0;
}

/// A structure with no name of its own goes by its typedef's.
std::string name_of_target(Dwarf_Die entry, Dwarf_Die& target) {
  const char* name = dwarf_diename(&target);
  for (Dwarf_Attribute attribute;
       name == nullptr && dwarf_formref_die(dwarf_attr_integrate(&entry, DW_AT_type, &attribute), &entry) != nullptr;)
    name = dwarf_tag(&entry) == DW_TAG_typedef ? dwarf_diename(&entry) : nullptr;
  return name != nullptr ? short_name(name) : "struct";
}

/// Adds the path to `offset` within `holder`'s `type` to the member's name.
void descend(Dwarf_Die holder, Dwarf_Die type, uint64_t offset, Structure::Member& member, int depth) {
  constexpr int kDeepest = 32;
  std::optional<Dwarf_Die> element = dwarf_tag(&type) == DW_TAG_array_type ? type_of(type) : std::nullopt;
  if (const uint64_t size = element ? size_of(*element) : 0; element && size != 0 && depth < kDeepest) {
    member.name += '[' + std::to_string(offset / size) + ']';
    return descend(type, *element, offset % size, member, depth + 1);
  }
  if (!is_structure(type) || depth >= kDeepest) return void(member.target = Structure::pointed_to_by(holder));
  // In a union, the first member that is a pointer is the best guess.
  const std::string outer = member.name;
  has_child(type, [&](Dwarf_Die& child) {
    const bool is_data = (dwarf_tag(&child) == DW_TAG_member && dwarf_hasattr(&child, DW_AT_declaration) == 0) ||
                         dwarf_tag(&child) == DW_TAG_inheritance;
    std::optional<Dwarf_Die> inner = is_data ? type_of(child) : std::nullopt;
    const uint64_t start = number_in(child, DW_AT_data_member_location);
    const bool is_open_array = inner && dwarf_tag(&*inner) == DW_TAG_array_type && size_of(*inner) == 0;
    if (!inner || offset < start || (offset - start >= size_of(*inner) && !is_open_array) ||
        (is_structure(*inner) && size_of(*inner) == 1))
      return false;
    const char* name = dwarf_diename(&child);
    member.name = name == nullptr ? outer : outer + (outer.empty() ? "" : ".") + name;
    descend(child, *inner, offset - start, member, depth + 1);
    return dwarf_tag(&type) != DW_TAG_union_type || dwarf_tag(&*inner) != DW_TAG_base_type;
  });
}

}  // namespace

std::optional<Structure> Structure::pointed_to_by(Dwarf_Die& entry) {
  std::optional<Dwarf_Die> pointer = type_of(entry);
  std::optional<Dwarf_Die> target =
      pointer && dwarf_tag(&*pointer) == DW_TAG_pointer_type ? type_of(*pointer) : std::nullopt;
  if (!target || !is_structure(*target) || size_of(*target) == 0) return std::nullopt;
  return Structure(*target, name_of_target(entry, *target), size_of(*target));
}

Structure::Member Structure::member_at(uint64_t offset) const {
  Member member;
  descend(entry_, entry_, offset, member, 0);
  return member;
}

std::optional<Structure> structure_at(const ReturnAddress& address, uint64_t size, const Code& code,
                                      Symbolizer& symbolizer) {
  Scopes scopes = symbolizer.scopes_at(code, address);
  const std::vector<SourceFrame>& frames = symbolizer.describe(code, address);
  for (size_t depth = 0; depth < std::min(scopes.functions.size(), frames.size()); ++depth) {
    std::optional<Structure> declared_here;
    std::map<std::string, Structure> of_that_size;
    const auto consider = [&](Dwarf_Die& entry) {
      const int tag = dwarf_tag(&entry);
      const bool is_variable = tag == DW_TAG_variable || tag == DW_TAG_formal_parameter;
      const std::optional<Structure> type =
          is_variable || &entry == &scopes.functions[depth] ? Structure::pointed_to_by(entry) : std::nullopt;
      int line = 0;
      if (type && tag == DW_TAG_variable && size % type->size() == 0 && dwarf_decl_line(&entry, &line) == 0 &&
          line == frames[depth].line)
        declared_here = type;
      if (type && type->size() == size) of_that_size.try_emplace(type->name(), *type);
    };
    consider(scopes.functions[depth]);
    for_each_in_function(scopes.functions[depth], false, consider);
    if (declared_here) return declared_here;
    if (of_that_size.size() == 1) return of_that_size.begin()->second;
  }
  return std::nullopt;
}

}  // namespace stanch::inspect
