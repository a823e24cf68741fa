// Return addresses as functions and lines, through libdw.
#pragma once

#include <memory>

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

struct SourceFrame {
  std::string symbol;    ///< As the linker has it.
  std::string function;  ///< Demangled. Empty where the module is stripped.
  std::string file;      ///< Empty without debug information.
  int line = 0;
  bool inlined = false;     ///< Into the next frame.
  std::string bare_name{};  ///< With no scope and no parameters.
  std::string directory{};  ///< Where a relative `file` begins.

  enum class Returns : uint8_t { kUnknown, kNoPointer, kBytes, kOther } returns{};  ///< kBytes is `void*` or `char*`.
  bool is_thin_allocator = false;  ///< It is short, takes a size, and returns `void*`.
};

class Symbolizer {
 public:
  Symbolizer();
  ~Symbolizer();

  /// The frames at a return address, innermost first: at least one, and more where functions were inlined.
  const std::vector<SourceFrame>& describe(const Code& code, const ReturnAddress& address);

  /// A line of the frame's source, without its indentation. Nothing if that cannot be read.
  std::optional<std::string> source_line(const SourceFrame& frame, int line);

 private:
  std::map<std::string, std::vector<std::string>> sources_;
  class Image;
  std::map<std::string, std::unique_ptr<Image>> images_;
};

}  // namespace stanch::inspect
