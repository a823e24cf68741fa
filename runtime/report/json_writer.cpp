#include "runtime/report/json_writer.h"

namespace stanch {

void JsonWriter::append(std::string_view text) {
  if (!failed_ && size_ + text.size() > buffer_.range().size) {
    Mapping larger = Mapping::anonymous(round_up(2 * (size_ + text.size()), kBlockSize));
    failed_ = !larger;
    if (larger && size_ != 0) std::memcpy(larger.page(0), buffer_.page(0), size_);
    buffer_ = std::move(larger);
  }
  if (failed_) return;
  std::memcpy(buffer_.page(0) + size_, text.data(), text.size());
  size_ += text.size();
}

void JsonWriter::token(std::string_view text) {
  if (std::exchange(needs_comma_, true)) append(",");
  append(text);
}

void JsonWriter::value(std::string_view text) {
  token("\"");
  for (const char& letter : text) {
    const bool plain = letter >= ' ' && letter <= '~' && letter != '"' && letter != '\\' && letter != '%';
    plain ? append({&letter, 1}) : append(Text<4>('%', HexByte{static_cast<std::byte>(letter)}).view());
  }
  append("\"");
}

}  // namespace stanch
