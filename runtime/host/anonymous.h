// Giving the host anonymous memory in place of a file's, for the requests that tell the two apart. The spans that a
// range overlaps must be exempt and private first.
#pragma once

#include "base/pages.h"

namespace stanch {

/// Whether some span in `range` may still map a file.
bool may_map_file(PageRange range);

/// Makes the spans that `range` overlaps anonymous, with the same bytes. The host is paused meanwhile, so that no write
/// is lost. False if that cannot be done.
bool make_anonymous(PageRange range);

enum class Zeroing : uint8_t {
  kLeftToKernel,  ///< The range is anonymous now, so the kernel's own call will zero it.
  kDone,          ///< It holds zeros in place of the file's bytes, which the kernel's call would bring back.
  kFailed,
};
Zeroing prepare_to_zero(PageRange range);

/// Makes `range` one anonymous mapping with the same bytes, as mremap needs. Nobody may write to it meanwhile.
/// False if a file's pages are still mapped.
bool make_one_anonymous_mapping(PageRange range, bool may_have_attributes);

}  // namespace stanch
