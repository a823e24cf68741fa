// Giving the host anonymous memory in place of a file's, for the requests that tell the two apart.
#pragma once

#include "base/pages.h"

namespace stanch {

enum class Contents : uint8_t { kZeros, kSame };

/// Replaces the parts of `range` that map a segment or frames. Their spans are exempt and private. If they
/// `may_have_attributes`, such as a protection or a lock, those are looked up and carried over, which is slow.
///
/// With kSame, a write by another thread during the call would be lost, so that is kept for requests that would
/// otherwise fail.
void make_anonymous(PageRange range, Contents contents, bool may_have_attributes);

/// The same with the contents kept, and in one mapping, as mremap needs. False if a file's pages are still mapped.
bool make_one_anonymous_mapping(PageRange range, bool may_have_attributes);

}  // namespace stanch
