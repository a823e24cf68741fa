#include "tools/inspect/symbols/user_frame.h"

#include <algorithm>

#include "base/files.h"

namespace stanch::inspect {
namespace {

using Owner = Frame::Owner;

bool begins_with_any(std::string_view text, std::initializer_list<std::string_view> starts) {
  return std::ranges::any_of(starts, [&](std::string_view start) { return text.starts_with(start); });
}

/// By its name, or by its shape. A class's function of that shape is as likely to be one caller's own.
bool is_wrapper(const SourceFrame& frame) {
  const std::string name = short_name(frame.function);
  std::string bare;
  for (const char letter : name.substr(0, name.find_first_of("(."))) bare += lower_case(letter);
  const bool is_scoped = bare.find(':') != std::string::npos;
  bare.erase(0, bare.rfind(':') + 1);
  const auto has = [&](const char* part) { return bare.find(part) != std::string::npos; };
  if (frame.is_thin_allocator && (!is_scoped || has("alloc") || has("mem") || has("new") || has("get"))) return true;
  // A function that returns a typed object is a constructor, whatever it is called.
  if (frame.returns == SourceFrame::Returns::kOther) return false;
  return std::ranges::any_of(std::array{"malloc", "calloc", "realloc", "zalloc", "memalign", "strdup", "strndup",
                                        "memdup", "operator new"},
                             has) ||
         (frame.returns != SourceFrame::Returns::kNoPointer && (bare.ends_with("alloc") || bare.ends_with("allocate")));
}

bool is_standard(const SourceFrame& frame) {
  const bool is_in_header = (frame.file.starts_with("/usr/") && frame.file.find("/include/") != std::string::npos) ||
                            frame.file.find("/include/c++/") != std::string::npos;
  return is_in_header ||
         (frame.file.empty() && begins_with_any(frame.symbol, {"_ZSt", "_ZNSt", "_ZNKSt", "_ZN9__gnu_cxx"}));
}

Owner owner_of(const SourceFrame& frame, std::string_view module, bool may_be_wrapper) {
  if (begins_with_any(file_name_of(module),
                      {"libc.so", "libstdc++.so", "libc++.so", "libc++abi.so", "libgcc_s.so", "ld-linux", "libstanch"}))
    return Owner::kStandardLibrary;
  if (is_standard(frame)) return Owner::kStandardHeader;
  if (may_be_wrapper && is_wrapper(frame)) return Owner::kWrapper;
  return frame.file.empty() || begins_with_any(module, {"/usr/lib/", "/lib/"}) ? Owner::kSystemLibrary : Owner::kUser;
}

}  // namespace

Frames frames_of(std::span<const ReturnAddress> stack, const Code& code, Symbolizer& symbolizer) {
  Frames frames;
  // What happens at an instruction of a wrapper's own is that function's doing.
  bool may_be_wrapper = stack.empty() || !stack.front().is_exact;
  for (const ReturnAddress& address : stack) {
    for (const SourceFrame& frame : symbolizer.describe(code, address)) {
      const Owner owner =
          address.named ? (address.named->is_library ? Owner::kSystemLibrary : Owner::kUser)
                        : owner_of(frame, address.module ? code.modules[*address.module].path : "", may_be_wrapper);
      frames.push_back({address, frame, owner});
      may_be_wrapper = may_be_wrapper && frames.back().owner != Owner::kUser;
    }
  }
  return frames;
}

const Frame& user_frame(std::span<const Frame> frames) { return *std::ranges::min_element(frames, {}, &Frame::owner); }

std::string short_name(const std::string& function) {
  constexpr size_t kLongestKept = 12;
  constexpr std::string_view kString = "std::__cxx11::basic_string<char,";
  std::string name;
  for (size_t at = 0; at < function.size(); ++at) {
    if (function[at] != '<' || name.ends_with("operator") || name.ends_with("operator<")) {
      name += function[at];
      continue;
    }
    size_t end = at + 1;
    for (int depth = 1; end < function.size() && depth != 0; ++end)
      depth += function[end] == '<' ? 1 : function[end] == '>' && function[end - 1] != '-' ? -1 : 0;
    const std::string_view arguments = std::string_view(function).substr(at, end - at);
    if (const size_t stem = kString.find('<');
        name.ends_with(kString.substr(0, stem)) && arguments.starts_with(kString.substr(stem))) {
      name.replace(name.size() - stem, stem, "std::string");
    } else {
      name += arguments.size() <= kLongestKept + 2 || !arguments.ends_with('>') ? arguments : "<...>";
    }
    at = end - 1;
  }
  for (const std::string_view noise : {"__cxx11::", "[abi:cxx11]", "(anonymous namespace)::"}) {
    for (size_t at = 0; (at = name.find(noise, at)) != std::string::npos;) name.erase(at, noise.size());
  }
  return name;
}

}  // namespace stanch::inspect
