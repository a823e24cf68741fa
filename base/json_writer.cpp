#include "base/json_writer.h"

namespace stanch {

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
