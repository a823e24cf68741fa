// Reading a trace. docs/tracing.md describes the records.
#pragma once

#include <functional>

#include "base/trace_format.h"
#include "tools/inspect/input/report.h"

namespace stanch::inspect {

using Stack = std::vector<ReturnAddress>;

/// One record, other than a definition. What its tag does not use is 0.
struct Record {
  trace::Tag tag{};
  uint64_t time = 0;  ///< How many events there have been, with this one.
  uint64_t thread = 0;
  uint64_t stack = 0;
  uint64_t address = 0;
  uint64_t size = 0;
  uint64_t source = 0;                ///< Of a move.
  std::string_view bytes;             ///< Of a store, or a mark's name.
  std::array<uint64_t, 7> numbers{};  ///< Of a finding.
};

class Trace : public Code {
 public:
  /// Reads it through once. Throws a Failure if it is no trace or is damaged; one that is only cut short is kept, with
  /// a warning.
  explicit Trace(const std::string& path);

  /// Calls `visit(record)` in order, until it returns false.
  void replay(const std::function<bool(const Record&)>& visit) const;

  [[nodiscard]] const Stack& stack(uint64_t id) const;
  /// The same from its first frame outside libc and the C++ library.
  [[nodiscard]] Stack own_part(uint64_t id) const;

  uint64_t pid = 0;
  std::string program;
  uint64_t end_time = 0;
  std::optional<trace::Ending> ending;  ///< Nothing if the process was killed, or still runs.

 private:
  class Reader;
  Trace() = default;

  std::string origin_;
  std::string bytes_;
  size_t first_record_ = 0;
  std::map<uint64_t, Stack> stacks_;
};

}  // namespace stanch::inspect
