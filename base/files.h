// Whole files, without malloc. Each function returns 0 or an errno, and raises no signal.
#pragma once

#include "base/text.h"
#include "base/vector.h"

namespace stanch {

/// Appends the rest of the file to `text`. EFBIG if that is more than `largest`.
int read_whole(const Descriptor& file, size_t largest, Document& text);

int write_whole(const Descriptor& file, std::string_view text);

/// Reads a file that a person may have saved. It comes back as UTF-8 without a byte-order mark and with plain line
/// feeds. UTF-16 needs its mark. EILSEQ if that is cut short, and EINVAL if it is not a plain file.
int read_edited_text(const Descriptor& file, size_t largest, Document& text);
/// The same for bytes that are already in memory.
int decode_edited_text(std::string_view bytes, Document& text);

/// Opens a file that a user has named, without waiting on a FIFO or taking a terminal.
inline Descriptor open_named(const char* path, int flags, int mode = 0) {
  return Descriptor::open(path, flags | O_NONBLOCK | O_NOCTTY, mode);
}

/// `pattern` with the process id for %p, and % for %%.
Path expand_process_id(std::string_view pattern, int process_id = sys::process_id());

/// Where the program was loaded from.
Path program_path();

constexpr std::string_view file_name_of(std::string_view path) {
  path.remove_prefix(path.rfind('/') + 1);
  return path;
}

}  // namespace stanch
