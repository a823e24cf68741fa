#include "tools/inspect/symbols/symbolizer.h"

#include <cxxabi.h>
#include <elfutils/libdwfl.h>

#include <filesystem>
#include <fstream>
#include <span>

#include "base/text.h"
#include "tools/inspect/symbols/dwarf.h"

namespace stanch::inspect {
namespace {

void set_name(SourceFrame& frame, const char* name) {
  frame.symbol = name != nullptr ? std::string(name, std::strcspn(name, "@")) : "";
  char* plain =
      frame.symbol.starts_with("_Z") ? abi::__cxa_demangle(frame.symbol.c_str(), nullptr, nullptr, nullptr) : nullptr;
  frame.function = plain != nullptr ? plain : frame.symbol;
  free(plain);
}

const char* name_of(Dwarf_Die& function) {
  Dwarf_Attribute attribute;
  const char* linkage_name = dwarf_formstring(dwarf_attr_integrate(&function, DW_AT_linkage_name, &attribute));
  // A C function's linkage name is an internal alias, such as glibc's __GI_strdup.
  return linkage_name != nullptr && std::string_view(linkage_name).starts_with("_Z") ? linkage_name
                                                                                     : dwarf_diename(&function);
}

void note_signature(SourceFrame& frame, Dwarf_Die& unit, Dwarf_Die& function) {
  using enum SourceFrame::Returns;
  std::optional<Dwarf_Die> result = type_of(function);
  if (!result) {
    // With -g1 there are no types, and every function looks void.
    const auto is_type = [](Dwarf_Die& each) { return dwarf_tag(&each) == DW_TAG_base_type; };
    frame.returns = has_child(unit, is_type) ? kNoPointer : kUnknown;
    return;
  }
  if (dwarf_tag(&*result) != DW_TAG_pointer_type) {
    const int size = dwarf_bytesize(&*result);
    frame.returns = size > 0 && size < static_cast<int>(sizeof(void*)) ? kNoPointer : kOther;
    return;
  }
  std::optional<Dwarf_Die> target = type_of(*result);
  frame.returns =
      !target || (dwarf_tag(&*target) == DW_TAG_base_type && dwarf_bytesize(&*target) == 1) ? kBytes : kOther;

  constexpr Dwarf_Addr kLongestThin = 256;
  Dwarf_Addr length = 0;
  Dwarf_Addr base = 0;
  Dwarf_Addr begin = 0;
  Dwarf_Addr end = 0;
  for (ptrdiff_t next = 0; (next = dwarf_ranges(&function, next, &base, &begin, &end)) > 0;) length += end - begin;
  frame.is_thin_allocator = !target && length <= kLongestThin && has_child(function, [](Dwarf_Die& each) {
    std::optional<Dwarf_Die> type = dwarf_tag(&each) == DW_TAG_formal_parameter ? type_of(each) : std::nullopt;
    return type && dwarf_tag(&*type) == DW_TAG_base_type && number_in(*type, DW_AT_encoding) == DW_ATE_unsigned;
  });
}

/// Adds the functions under `parent` that cover `address`, outermost first.
void find_functions(Dwarf_Die& parent, Dwarf_Addr address, std::vector<Dwarf_Die>& found) {
  Dwarf_Die child;
  for (int end = dwarf_child(&parent, &child); end == 0; end = dwarf_siblingof(&child, &child)) {
    const int tag = dwarf_tag(&child);
    const size_t before = found.size();
    const bool covers = dwarf_haspc(&child, address) > 0;
    if (covers && (tag == DW_TAG_subprogram || tag == DW_TAG_inlined_subroutine)) found.push_back(child);
    if (covers || tag == DW_TAG_namespace) find_functions(child, address, found);
    if (found.size() != before) return;
  }
}

}  // namespace

class Symbolizer::Image {
 public:
  /// A file is used only if its build id is the one that was running.
  Image(const Module& module, const std::string& root) {
    const std::string& id = module.build_id;
    std::vector<std::string> paths{module.path, root + module.path};
    if (id.empty()) std::swap(paths[0], paths[1]);
    for (const std::string& top : {std::string(), root}) {
      if (id.size() > 2)
        paths.push_back(top + "/usr/lib/debug/.build-id/" + id.substr(0, 2) + '/' + id.substr(2) + ".debug");
    }
    // The first with debug information, or else the first.
    for (const bool needs_lines : {true, false}) {
      for (const std::string& path : paths) {
        Dwarf_Addr bias = 0;
        if (open(path, id) && (!needs_lines || dwfl_module_getdwarf(module_, &bias) != nullptr)) return;
      }
    }
    module_ = nullptr;
  }

  const std::vector<SourceFrame>& describe(Dwarf_Addr call) {
    const auto [known, is_new] = described_.try_emplace(call, 1);
    std::vector<SourceFrame>& frames = known->second;
    if (!is_new || module_ == nullptr) return frames;
    Dwarf_Addr bias = 0;
    if (Dwarf_Die* unit = find_unit(call, bias)) add_lines(*unit, call - bias, frames);

    // A stripped module still has its exported names, but the nearest of them is not the function unless it covers it.
    GElf_Off offset = 0;
    GElf_Sym symbol{};
    const char* name = dwfl_module_addrinfo(module_, call, &offset, &symbol, nullptr, nullptr, nullptr);
    if (name != nullptr && offset < symbol.st_size && frames.back().function.find('(') == std::string::npos) {
      set_name(frames.back(), name);
    }
    return frames;
  }

  Scopes scopes_at(Dwarf_Addr address) {
    Scopes scopes;
    Dwarf_Die* unit = module_ != nullptr ? find_unit(address, scopes.bias) : nullptr;
    if (unit == nullptr) return scopes;
    scopes.unit = *unit;
    find_functions(*unit, address - scopes.bias, scopes.functions);
    std::ranges::reverse(scopes.functions);
    return scopes;
  }

  std::optional<uint64_t> address_of(std::string_view function) {
    std::optional<uint64_t> found;
    for (int index = module_ != nullptr ? dwfl_module_getsymtab(module_) : 0; index-- > 0;) {
      GElf_Sym symbol{};
      GElf_Addr address = 0;
      const char* name = dwfl_module_getsym_info(module_, index, &symbol, &address, nullptr, nullptr, nullptr);
      if (name == nullptr || name != function || symbol.st_shndx == SHN_UNDEF) continue;
      if (std::exchange(found, address).value_or(address) != address) return std::nullopt;
    }
    return found;
  }

 private:
  bool open(const std::string& path, const std::string& build_id) {
    static constexpr Dwfl_Callbacks kCallbacks{dwfl_build_id_find_elf, dwfl_standard_find_debuginfo, nullptr, nullptr};
    std::error_code ignored;
    if (!std::filesystem::is_regular_file(path, ignored)) return false;
    session_.reset(dwfl_begin(&kCallbacks));
    module_ = dwfl_report_elf(session_.get(), path.c_str(), path.c_str(), -1, 0, true);
    dwfl_report_end(session_.get(), nullptr, nullptr);
    if (module_ == nullptr) return false;

    const unsigned char* bytes = nullptr;
    GElf_Addr address = 0;
    const int size = dwfl_module_build_id(module_, &bytes, &address);
    Text<65> found;
    for (const unsigned char byte : std::span(bytes, std::max(size, 0))) found << HexByte{std::byte{byte}};
    // A profile knows a module that has no build id by a hash of its code.
    return found.view() == build_id || (size <= 0 && build_id.size() <= 16);
  }

  /// clang writes no index of addresses, so then each unit is asked.
  Dwarf_Die* find_unit(Dwarf_Addr call, Dwarf_Addr& bias) {
    Dwarf_Die* unit = dwfl_module_addrdie(module_, call, &bias);
    if (unit != nullptr && dwarf_haspc(unit, call - bias) > 0) return unit;
    for (unit = nullptr; (unit = dwfl_module_nextcu(module_, unit, &bias)) != nullptr;) {
      if (dwarf_haspc(unit, call - bias) > 0) break;
    }
    return unit;
  }

  static void add_lines(Dwarf_Die& unit, Dwarf_Addr address, std::vector<SourceFrame>& frames) {
    if (Dwarf_Line* line = dwarf_getsrc_die(&unit, address)) {
      if (const char* file = dwarf_linesrc(line, nullptr, nullptr)) frames[0].file = file;
      dwarf_lineno(line, &frames[0].line);
    }
    Dwarf_Files* files = nullptr;
    dwarf_getsrcfiles(&unit, &files, nullptr);
    std::vector<Dwarf_Die> functions;
    find_functions(unit, address, functions);
    std::ranges::reverse(functions);
    for (Dwarf_Die& function : functions) {
      set_name(frames.back(), name_of(function));
      note_signature(frames.back(), unit, function);
      if (const char* name = dwarf_diename(&function)) frames.back().bare_name = name;
      dwarf_decl_line(&function, &frames.back().function_line);
      Dwarf_Attribute attribute;
      if (const char* directory = dwarf_formstring(dwarf_attr(&unit, DW_AT_comp_dir, &attribute)))
        frames.back().directory = directory;
      if (dwarf_tag(&function) != DW_TAG_inlined_subroutine) break;
      frames.back().inlined = true;
      const char* file =
          files != nullptr ? dwarf_filesrc(files, number_in(function, DW_AT_call_file), nullptr, nullptr) : nullptr;
      frames.push_back(
          {"", "", file != nullptr ? file : "", static_cast<int>(number_in(function, DW_AT_call_line)), false});
    }
  }

  std::unique_ptr<Dwfl, void (*)(Dwfl*)> session_{nullptr, dwfl_end};
  Dwfl_Module* module_ = nullptr;
  std::map<Dwarf_Addr, std::vector<SourceFrame>> described_;
};

const std::vector<std::string>& Symbolizer::source_of(const SourceFrame& frame) {
  constexpr uintmax_t kLargestSource = 64 << 20;
  const std::filesystem::path path = std::filesystem::path(frame.directory) / frame.file;
  const auto [known, is_new] = sources_.try_emplace(path);
  if (std::error_code ignored; is_new && std::filesystem::is_regular_file(path, ignored) &&
                               std::filesystem::file_size(path, ignored) <= kLargestSource) {
    std::ifstream file(path);
    for (std::string text; std::getline(file, text);) known->second.emplace_back(trim(text));
  }
  return known->second;
}

Symbolizer::Symbolizer() = default;
Symbolizer::~Symbolizer() = default;

const std::vector<SourceFrame>& Symbolizer::describe(const Code& code, const ReturnAddress& address) {
  static const std::vector<SourceFrame> nameless(1);
  if (const NamedFrame* named = address.named.get())
    return named_.try_emplace(named->text(), 1, SourceFrame{"", named->function, named->file, named->line})
        .first->second;
  return address.module ? image_of(code, *address.module).describe(address.instruction()) : nameless;
}

Symbolizer::Image& Symbolizer::image_of(const Code& code, size_t index) {
  const Module& module = code.modules[index];
  std::unique_ptr<Image>& image = images_[module.build_id + module.path];
  if (!image) image = std::make_unique<Image>(module, code.root);
  return *image;
}

Scopes Symbolizer::scopes_at(const Code& code, const ReturnAddress& address) {
  return address.module ? image_of(code, *address.module).scopes_at(address.instruction()) : Scopes{};
}

std::optional<uint64_t> Symbolizer::address_of(const Code& code, size_t module, std::string_view function) {
  return image_of(code, module).address_of(function);
}

}  // namespace stanch::inspect
