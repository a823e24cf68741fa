#include "base/files.h"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>
#include <boost/nowide/utf/convert.hpp>
#include <cstring>

namespace stanch {
namespace {

/// `bytes` begin with a byte order mark. False if there is no memory. iconv would allocate and load a module, which
/// cannot be done inside the allocator.
bool convert_utf16(std::string_view bytes, Document& text) {
  Vector<char16_t> units;
  if (!units.resize(bytes.size() / 2) || !text.resize(3 * units.size() + 1)) return false;
  if (bytes.starts_with("\xfe\xff")) {
    swab(bytes.data(), units.begin(), std::ssize(bytes));
  } else {
    std::memcpy(units.begin(), bytes.data(), bytes.size());
  }
  boost::nowide::utf::convert_buffer<char, char16_t>(text.begin(), text.size(), units.begin(), units.end());
  // The text may hold null characters, so its end is the last byte that is not one.
  return text.resize(text.view().find_last_not_of('\0') + 1);
}

}  // namespace

int read_whole(const Descriptor& file, size_t largest, Document& text) {
  if (!file) return file.error();
  for (size_t size = text.size();;) {
    if (!text.resize(size + kBlockSize)) return ENOMEM;
    const sys::Result got = sys::call(SYS_read, file.get(), text.begin() + size, kBlockSize);
    text.resize(size += got ? static_cast<size_t>(got.value) : 0);
    if (got.value <= 0) return got.error();
    if (size > largest) return EFBIG;
  }
}

int write_whole(const Descriptor& file, std::string_view text) {
  if (!file || text.empty()) return file ? ENOMEM : file.error();
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  sys::call(SYS_prlimit64, 0, RLIMIT_FSIZE, nullptr, &limit);
  if (text.size() > limit.rlim_cur) return EFBIG;
  while (!text.empty()) {
    const sys::Result written = sys::call(SYS_write, file.get(), text.data(), text.size());
    if (written.value <= 0) return written ? EIO : written.error();
    text.remove_prefix(static_cast<size_t>(written.value));
  }
  return 0;
}

int read_edited_text(const Descriptor& file, size_t largest, Document& text) {
  struct stat status {};
  if (!file || !sys::call(SYS_newfstatat, file.get(), "", &status, AT_EMPTY_PATH)) return file ? EIO : file.error();
  if (!S_ISREG(status.st_mode)) return S_ISDIR(status.st_mode) ? EISDIR : EINVAL;
  if (static_cast<size_t>(status.st_size) > largest) return EFBIG;
  Document bytes;
  const int error = read_whole(file, largest, bytes);
  return error != 0 ? error : decode_edited_text(bytes.view(), text);
}

int decode_edited_text(std::string_view bytes, Document& text) {
  Document wide;
  if (bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff")) {
    if (bytes.size() % 2 != 0) return EILSEQ;
    if (!convert_utf16(bytes, wide)) return ENOMEM;
    bytes = wide.view();
  }
  constexpr std::string_view kMark = "\xef\xbb\xbf";
  constexpr std::string_view kNoBreakSpace = "\xc2\xa0";
  while (bytes.starts_with(kMark)) bytes.remove_prefix(kMark.size());
  for (; !bytes.empty(); bytes.remove_prefix(1)) {
    const bool is_space = bytes.starts_with(kNoBreakSpace);
    if (is_space || bytes.starts_with("\r\n")) bytes.remove_prefix(1);
    text.push_back(is_space ? ' ' : bytes.front() == '\r' ? '\n' : bytes.front());
  }
  return text.failed() ? ENOMEM : 0;
}

Path expand_process_id(std::string_view pattern, int process_id) {
  Path path;
  for (; !pattern.empty(); pattern.remove_prefix(1)) {
    const bool is_id = pattern.starts_with("%p");
    if (is_id || pattern.starts_with("%%")) pattern.remove_prefix(1);
    is_id ? path << process_id : path << pattern.front();
  }
  return path;
}

Path program_path() {
  std::array<char, sizeof(Path)> program{};
  sys::call(SYS_readlinkat, AT_FDCWD, "/proc/thread-self/exe", program.data(), program.size() - 1);
  return Path(program.data());
}

}  // namespace stanch
