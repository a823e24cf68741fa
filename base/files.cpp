#include "base/files.h"

#include <sys/resource.h>
#include <sys/stat.h>

namespace stanch {
namespace {

void append_utf8(Document& text, uint32_t code) {
  const int extra = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  text.push_back(static_cast<char>((extra != 0 ? 0xff80 >> extra : 0) | code >> (6 * extra)));
  for (int left = extra - 1; left >= 0; --left) text.push_back(static_cast<char>(0x80 | (code >> (6 * left) & 0x3f)));
}

void append_utf16(Document& text, std::string_view bytes, bool little_endian) {
  const auto unit = [&](size_t at) -> uint32_t {
    const auto first = static_cast<uint8_t>(bytes[at]);
    const auto second = static_cast<uint8_t>(bytes[at + 1]);
    return little_endian ? first | second << 8 : first << 8 | second;
  };
  for (size_t at = 0; at < bytes.size(); at += 2) {
    uint32_t code = unit(at);
    if (code >> 10 == 0x36 && at + 2 < bytes.size() && unit(at + 2) >> 10 == 0x37) {
      code = 0x10000 + ((code & 0x3ff) << 10 | (unit(at += 2) & 0x3ff));
    }
    append_utf8(text, code);
  }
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
  // Without a mark, UTF-16 shows in the zero half of its first letter.
  const bool little_endian = bytes.starts_with("\xff\xfe") || (bytes.size() >= 2 && bytes[0] != 0 && bytes[1] == 0);
  const bool big_endian = bytes.starts_with("\xfe\xff") || (bytes.size() >= 2 && bytes[0] == 0 && bytes[1] != 0);
  Document wide;
  if (little_endian || big_endian) {
    if (bytes.size() % 2 != 0) return EILSEQ;
    append_utf16(wide, bytes, little_endian);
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
  return text.failed() || wide.failed() ? ENOMEM : 0;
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
