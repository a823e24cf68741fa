// Return addresses as functions and lines, through libdw.
#pragma once

#include <memory>

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

struct SourceFrame {
  std::string symbol;       ///< As the linker has it.
  std::string function;     ///< Demangled. Empty where the module is stripped.
  std::string file;         ///< Empty without debug information.
  int line = 0;             ///< 0 if only the function is known.
  bool inlined = false;     ///< Into the next frame.
  std::string bare_name{};  ///< With no scope and no parameters.
  std::string directory{};  ///< Where a relative `file` begins.

  int function_line = 0;  ///< Where the function begins.

  enum class Returns : uint8_t { kUnknown, kNoPointer, kBytes, kOther } returns{};  ///< kBytes is `void*` or `char*`.
  bool is_thin_allocator = false;  ///< It is short, takes a size, and returns `void*`.
};

struct Scopes;

class Symbolizer {
 public:
  Symbolizer();
  ~Symbolizer();

  /// The frames at a return address, innermost first: at least one, and more where functions were inlined.
  const std::vector<SourceFrame>& describe(const Code& code, const ReturnAddress& address);

  /// The lines of the frame's file, without their indentation. It is empty if that cannot be read.
  const std::vector<std::string>& source_of(const SourceFrame& frame);

  /// It has no functions where there is no debug information.
  Scopes scopes_at(const Code& code, const ReturnAddress& address);
  /// Nothing unless the module has exactly one symbol of that name.
  std::optional<uint64_t> address_of(const Code& code, size_t module, std::string_view function);

 private:
  std::map<std::string, std::vector<std::string>> sources_;
  std::map<std::string, std::vector<SourceFrame>> named_;
  class Image;
  Image& image_of(const Code& code, size_t index);
  std::map<std::string, std::unique_ptr<Image>> images_;
};

}  // namespace stanch::inspect
