#include "runtime/host/anonymous.h"

#include "base/bounded_vector.h"
#include "base/helper_process.h"
#include "base/kernel/proc.h"
#include "base/vector.h"
#include "policies/heap/space.h"
#include "policies/heap/span.h"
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

bool replace_with_anonymous(PageRange range, Contents contents, const Attributes& attributes) {
  Mapping memory = Mapping::anonymous(range.size);
  if (!memory) return false;
  const bool is_unreadable = contents == Contents::kSame && (attributes.protection & PROT_READ) == 0;
  const auto protect = [&](int protection) {
    sys::raw(SYS_mprotect, sys::word(range.begin), sys::word(range.size), protection);
  };
  if (is_unreadable) protect(PROT_READ);
  if (contents == Contents::kSame && !sys::advise(range, MADV_POPULATE_READ)) {
    if (is_unreadable) protect(attributes.protection);
    return false;
  }
  for (size_t page = 0; contents == Contents::kSame && page < range.pages(); ++page) {
    if (!page_is_zero(range.page(page))) std::memcpy(memory.page(page), range.page(page), kPageSize);
  }
  attributes.apply(memory.range());
  return move_over(memory, range);
}

/// What one private mapping has of a range.
struct Part {
  PageRange range;
  bool is_spilled;
  Attributes attributes;
};

/// Those that are anonymous or of a spill file. False if they cannot be told.
bool list_parts(PageRange range, Vector<Part>& parts) {
  bool is_known = false;
  with_own_descriptors([&] {
    bool is_in_part = false;
    is_known = proc::for_each_line("/proc/thread-self/smaps", [&](std::string_view text) {
      if (!proc::is_smaps_heading(text)) return is_in_part ? parts.back().attributes.read(text) : void();
      const proc::MapsLine line(text);
      std::byte* begin = std::max(line.range.begin, range.begin);
      const PageRange part{begin, static_cast<size_t>(std::min(line.range.end(), range.end()) - begin)};
      const Span* span = line.range.overlaps(range) ? span_of(begin) : nullptr;
      const bool is_spilled = line.name.ends_with("(deleted)") && span != nullptr && !span->has_lost(begin);
      is_in_part = line.range.overlaps(range) && line.permissions.ends_with('p') &&
                   (is_spilled || !line.name.starts_with('/')) &&
                   parts.push_back({part, is_spilled, {line.protection()}});
    });
  });
  return is_known && !parts.failed();
}

}  // namespace

void make_anonymous(PageRange range, Contents contents, bool may_have_attributes) {
  Vector<Part> parts;
  if (!may_have_attributes || !list_parts(range, parts))
    return static_cast<void>(replace_with_anonymous(range, contents, {}));
  for (const Part& part : parts) {
    if (part.is_spilled) replace_with_anonymous(part.range, contents, part.attributes);
  }
}

bool make_one_anonymous_mapping(PageRange range, bool may_have_attributes) {
  Vector<Part> parts;
  if (!list_parts(range, parts)) return !may_have_attributes && replace_with_anonymous(range, Contents::kSame, {});
  size_t alike = 0;
  for (const Part& part : parts)
    alike += part.attributes.protection == parts[0].attributes.protection ? part.range.size : 0;
  if (alike == range.size && parts.size() > 1)
    return replace_with_anonymous(range, Contents::kSame, parts[0].attributes);
  // If the host has split it or replaced part of it, the kernel answers as it would without us.
  return std::ranges::all_of(parts, [](const Part& part) {
    return !part.is_spilled || replace_with_anonymous(part.range, Contents::kSame, part.attributes);
  });
}

}  // namespace stanch
