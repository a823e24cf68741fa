// Finds the .eh_frame entry for an address.
#include "runtime/unwind/frame_rule.h"

#include <dlfcn.h>

#include <algorithm>
#include <span>
#include <string_view>

#include "base/libc.h"
#include "runtime/unwind/call_frame_program.h"

namespace stanch {
namespace {

constexpr FrameRule kOutermost{.base = FrameRule::Base::kOutermost};

/// The entry that may cover `address`, from the sorted index in .eh_frame_hdr.
const uint8_t* search_index(const uint8_t* header, uintptr_t address) {
  constexpr uint8_t kOffsetsFromHeader = 0x3b;  // The only form of index that linkers write.
  if (header == nullptr || header[0] != 1 || header[3] != kOffsetsFromHeader) return nullptr;
  DwarfReader reader(header + 4);
  const std::optional<uintptr_t> count = reader.pointer(header[1]) ? reader.pointer(header[2]) : std::nullopt;
  if (!count) return nullptr;

  struct Row {
    int32_t function;
    int32_t entry;
  };
  const std::span index(reinterpret_cast<const Row*>(reader.position()), *count);
  const auto offset = static_cast<int64_t>(address - reinterpret_cast<uintptr_t>(header));
  const auto after = std::ranges::upper_bound(index, offset, {}, [](Row row) { return int64_t{row.function}; });
  return after != index.begin() ? header + std::prev(after)->entry : nullptr;
}

/// What a function's entry shares with others.
struct CommonEntry {
  uint64_t code_unit = 0;
  int64_t data_unit = 0;
  uint8_t pointer_encoding = 0;
  bool augmented = false;
  const uint8_t* instructions = nullptr;
  const uint8_t* end = nullptr;
};

std::optional<CommonEntry> read_common_entry(const uint8_t* at) {
  CommonEntry common;
  DwarfReader reader(at);
  const auto length = reader.fixed<uint32_t>();
  common.end = reader.position() + length;
  if (length == UINT32_MAX || reader.fixed<uint32_t>() != 0) return std::nullopt;
  reader.skip(1);  // The version.
  const std::string_view augmentation(reinterpret_cast<const char*>(reader.position()));
  reader.skip(augmentation.size() + 1);
  common.code_unit = reader.uleb();
  common.data_unit = reader.sleb();
  reader.uleb();  // The return address's column.

  common.augmented = augmentation.starts_with('z');
  const uint64_t extra = common.augmented ? reader.uleb() : 0;
  common.instructions = reader.position() + extra;
  for (const char letter : augmentation) {
    if (letter == 'R') {
      common.pointer_encoding = reader.fixed<uint8_t>();
    } else if (letter == 'L') {
      reader.skip(1);
    } else if (letter == 'P' ? !reader.pointer(reader.fixed<uint8_t>())
                             : std::string_view("zBG").find(letter) == std::string_view::npos) {
      return std::nullopt;  // Among them 'S', a signal frame, whose caller is wherever the signal struck.
    }
  }
  return common;
}

FrameRule rule_from_entry(const uint8_t* entry, uintptr_t address) {
  DwarfReader reader(entry);
  const auto length = reader.fixed<uint32_t>();
  if (length == UINT32_MAX) return kOutermost;
  const uint8_t* body = reader.position();
  const std::optional<CommonEntry> common = read_common_entry(body - reader.fixed<uint32_t>());
  if (!common) return kOutermost;

  const std::optional<uintptr_t> start = reader.pointer(common->pointer_encoding);
  const std::optional<uintptr_t> size = reader.pointer(common->pointer_encoding & 0x0f);
  if (!start || !size || address - *start >= *size) return kOutermost;
  if (common->augmented) reader.skip(reader.uleb());

  CallFrameProgram program(common->code_unit, common->data_unit, *start, address);
  const bool understood =
      program.run_common(common->instructions, common->end) && program.run(reader.position(), body + length);
  return understood ? program.rule() : kOutermost;
}

}  // namespace

bool are_in_one_function(uintptr_t one, uintptr_t other) {
  const auto entry_of = [](uintptr_t address) {
    dl_find_object object;
    return libc::find_object(reinterpret_cast<void*>(address), object)
               ? search_index(static_cast<const uint8_t*>(object.dlfo_eh_frame), address)
               : nullptr;
  };
  return entry_of(one) != nullptr && entry_of(one) == entry_of(other);
}

FrameRule find_frame_rule(uintptr_t return_address) {
  const uintptr_t call = return_address - 1;  // A call that never returns may be its function's last instruction.
  dl_find_object object;
  if (!libc::find_object(reinterpret_cast<void*>(call), object)) return {};
  const uint8_t* entry = search_index(static_cast<const uint8_t*>(object.dlfo_eh_frame), call);
  return entry != nullptr ? rule_from_entry(entry, call) : kOutermost;
}

}  // namespace stanch
