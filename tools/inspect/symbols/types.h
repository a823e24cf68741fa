// The structures of a program, from its debug information.
#pragma once

#include "tools/inspect/symbols/dwarf.h"
#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect {

/// A struct, class or union. It is valid for as long as the Symbolizer that it came from.
class Structure {
 public:
  /// What `entry`, a variable, function or member, points to, if that is a structure that has been defined.
  static std::optional<Structure> pointed_to_by(Dwarf_Die& entry);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] uint64_t size() const { return size_; }

  struct Member;
  /// The innermost member at `offset`. Its name is empty if there is none.
  [[nodiscard]] Member member_at(uint64_t offset) const;

 private:
  Structure(const Dwarf_Die& entry, std::string name, uint64_t size)
      : entry_(entry), name_(std::move(name)), size_(size) {}

  Dwarf_Die entry_;
  std::string name_;
  uint64_t size_;
};

struct Structure::Member {
  std::string name;  ///< Such as "links.next" or "children[2]".
  std::optional<Structure> target{};
};

/// The structure of `size` bytes that the code at `address` handles, if its variables or its result leave only one. A
/// variable that is declared on that very line comes first, and may also point to an array.
std::optional<Structure> structure_at(const ReturnAddress& address, uint64_t size, const Code& code,
                                      Symbolizer& symbolizer);

}  // namespace stanch::inspect
