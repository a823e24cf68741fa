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
  bool inlined = false;  ///< Into the next frame.
};

class Symbolizer {
 public:
  Symbolizer();
  ~Symbolizer();

  /// The frames at a return address, innermost first: at least one, and more where functions were inlined.
  const std::vector<SourceFrame>& describe(const Code& code, const ReturnAddress& address);

 private:
  class Image;
  std::map<std::string, std::unique_ptr<Image>> images_;
};

}  // namespace stanch::inspect
