#include "runtime/host/anonymous.h"

#include "base/bounded_vector.h"
#include "base/helper_process.h"
#include "base/kernel/proc.h"
#include "base/vector.h"
#include "uffd/remap.h"

namespace stanch {
namespace {

/// What the host has set on a mapping, and a new one in its place would lack.
struct Attributes {
  int protection = PROT_READ | PROT_WRITE;
  int key = 0;
  BoundedVector<int, 4> advice{};
  bool is_locked = false;

  void read(std::string_view smaps_line) {
    constexpr std::array<std::pair<std::string_view, int>, 4> kFlags{
        {{"dc", MADV_DONTFORK}, {"dd", MADV_DONTDUMP}, {"hg", MADV_HUGEPAGE}, {"mg", MADV_MERGEABLE}}};
    const std::string_view label = take_word(smaps_line);
    if (label == "ProtectionKey:") key = static_cast<int>(leading_number(trim(smaps_line)).value_or(0));
    while (label == "VmFlags:" && !smaps_line.empty()) {
      const std::string_view flag = take_word(smaps_line);
      is_locked = is_locked || flag == "lo";
      for (const auto& [name, value] : kFlags) {
        if (flag == name) advice.push_back(value);
      }
    }
  }

  void apply(PageRange range) const {
    for (const int each : advice) sys::advise(range, each);
    if (is_locked) sys::raw(SYS_mlock, sys::word(range.begin), sys::word(range.size));
    sys::raw(key != 0 ? SYS_pkey_mprotect : SYS_mprotect, sys::word(range.begin), sys::word(range.size), protection,
             key);
  }
};

void replace_with_anonymous(PageRange range, Contents contents, const Attributes& attributes) {
  Mapping memory = Mapping::anonymous(range.size);
  if (!memory || (contents == Contents::kSame && !sys::advise(range, MADV_POPULATE_READ))) return;
  if (contents == Contents::kSame) std::memcpy(memory.page(0), range.begin, range.size);
  attributes.apply(memory.range());
  move_over(memory, range);
}

}  // namespace

void make_anonymous(PageRange range, Contents contents, bool may_have_attributes) {
  struct Part {
    PageRange range;
    Attributes attributes;
  };
  Vector<Part> parts;
  bool is_known = false;
  const auto list_parts = [&] {
    bool is_in_part = false;
    is_known = proc::for_each_line("/proc/thread-self/smaps", [&](std::string_view text) {
      if (text.find('-') > text.find(' ')) return is_in_part ? parts.back().attributes.read(text) : void();
      const proc::MapsLine line(text);
      std::byte* begin = std::max(line.range.begin, range.begin);
      const PageRange part{begin, static_cast<size_t>(std::min(line.range.end(), range.end()) - begin)};
      is_in_part = line.range.overlaps(range) && line.permissions.ends_with('p') && line.name.ends_with("(deleted)") &&
                   parts.push_back({part, {line.protection()}});
    });
  };
  if (may_have_attributes) with_own_descriptors(list_parts);
  if (!is_known || parts.failed()) return replace_with_anonymous(range, contents, {});
  for (const Part& part : parts) replace_with_anonymous(part.range, contents, part.attributes);
}

}  // namespace stanch
