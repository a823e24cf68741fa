// Writes JSON into memory of its own, without malloc.
#pragma once

#include "base/text.h"
#include "base/vector.h"

namespace stanch {

class JsonWriter {
 public:
  /// `contents()` writes the members or elements.
  template <class Contents>
  void object(Contents contents) {
    nest("{", contents, "}");
  }
  template <class Contents>
  void array(Contents contents) {
    nest("[", contents, "]");
  }

  /// Starts a member, whose value comes next.
  JsonWriter& key(std::string_view name) {
    value(name);
    append(":");
    needs_comma_ = false;
    return *this;
  }

  /// A path need not be UTF-8, so '%' and every byte that is not plain ASCII are written as %XX.
  void value(std::string_view text);
  void value(std::integral auto number) {
    if constexpr (std::is_same_v<decltype(number), bool>) {
      token(number ? "true" : "false");
    } else {
      token(Text<24>(number).view());
    }
  }

  /// Empty if memory ran out.
  [[nodiscard]] std::string_view text() const { return text_.failed() ? std::string_view() : text_.view(); }

 private:
  template <class Contents>
  void nest(std::string_view open, Contents contents, std::string_view close) {
    token(open);
    needs_comma_ = false;
    contents();
    append(close);
    needs_comma_ = true;
  }

  void token(std::string_view text);
  void append(std::string_view text) { text_.append(text); }

  Document text_;
  bool needs_comma_ = false;
};

}  // namespace stanch
