// The one notion of the user's frame: the first that is not the standard library's, nor a thin wrapper of malloc.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect {

struct Frame {
  enum class Owner : uint8_t {
    kUser,
    kSystemLibrary,  ///< One that the distribution has installed, or any with no lines.
    kWrapper,
    kStandardHeader,
    kStandardLibrary,
  };

  ReturnAddress address;
  SourceFrame source;
  Owner owner{};

  [[nodiscard]] bool is_worth_showing() const { return owner <= Owner::kSystemLibrary; }
};
using Frames = std::vector<Frame>;

/// Innermost first, with inlined functions as frames of their own.
Frames frames_of(std::span<const ReturnAddress> stack, const Code& code, Symbolizer& symbolizer);

/// If no frame is the user's own, it returns the nearest thing to one. `frames` is not empty.
const Frame& user_frame(std::span<const Frame> frames);

/// With "..." for all but the shortest template arguments.
std::string short_name(const std::string& function);

}  // namespace stanch::inspect
