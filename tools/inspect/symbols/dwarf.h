// Small questions to libdw about one entry of the debug information.
#pragma once

#include <dwarf.h>
#include <elfutils/libdw.h>

#include <optional>
#include <vector>

namespace stanch::inspect {

/// What the debug information has at one address.
struct Scopes {
  Dwarf_Die unit{};
  std::vector<Dwarf_Die> functions{};  ///< Innermost first. All but the last are inlined.
  Dwarf_Addr bias = 0;
};

inline Dwarf_Word number_in(Dwarf_Die& entry, unsigned name) {
  Dwarf_Attribute attribute;
  Dwarf_Word value = 0;
  dwarf_formudata(dwarf_attr(&entry, name, &attribute), &value);
  return value;
}

/// Less its qualifiers and typedefs. Nothing for void.
inline std::optional<Dwarf_Die> type_of(Dwarf_Die& entry) {
  Dwarf_Attribute attribute;
  Dwarf_Die type;
  if (dwarf_formref_die(dwarf_attr_integrate(&entry, DW_AT_type, &attribute), &type) == nullptr ||
      dwarf_peel_type(&type, &type) != 0)
    return std::nullopt;
  return type;
}

template <class Test>
bool has_child(Dwarf_Die& parent, Test test) {
  Dwarf_Die child;
  for (int end = dwarf_child(&parent, &child); end == 0; end = dwarf_siblingof(&child, &child)) {
    if (test(child)) return true;
  }
  return false;
}

/// Calls `visit(entry)` for each child of a function and of the blocks in it, and with `through_inlined` of the
/// functions that are inlined into it.
template <class Visit>
void for_each_in_function(Dwarf_Die& parent, bool through_inlined, Visit&& visit) {
  has_child(parent, [&](Dwarf_Die& child) {
    const int tag = dwarf_tag(&child);
    const bool is_scope = tag == DW_TAG_lexical_block || (through_inlined && tag == DW_TAG_inlined_subroutine);
    is_scope ? for_each_in_function(child, through_inlined, visit) : visit(child);
    return false;
  });
}

}  // namespace stanch::inspect
