#include "tools/inspect/input/trace.h"

#include "base/files.h"
#include "base/pages.h"
#include "tools/inspect/input/source.h"
#include "tools/inspect/input/words.h"

#include <iostream>

namespace stanch::inspect {

using trace::Tag;

class Trace::Reader {
 public:
  struct CutShort {};

  /// Definitions go to `defining`, if it is not null.
  Reader(const Trace& trace, size_t start, Trace* defining) : trace_(trace), at_(start), defining_(defining) {}

  [[nodiscard]] size_t position() const { return at_; }

  uint64_t number(uint64_t largest = UINT64_MAX) {
    uint64_t value = 0;
    for (int shift = 0;; shift += 7) {
      if (at_ == trace_.bytes_.size()) throw CutShort{};
      const auto byte = static_cast<uint8_t>(trace_.bytes_[at_++]);
      if (shift > 63) fail("a number is too long");
      value |= uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80) break;
    }
    if (value > largest) fail("a number is out of range");
    return value;
  }

  /// Null for a definition.
  const Record* next() {
    record_ = {static_cast<Tag>(number(static_cast<uint64_t>(Tag::kGrowth))),
               record_.time,
               record_.thread,
               0,
               0,
               0,
               0,
               {},
               {}};
    if (record_.tag < Tag::kAllocate) return define(), nullptr;
    if (record_.tag > Tag::kMark) return read_finding(), &record_;
    ++record_.time;
    read_event();
    return &record_;
  }

 private:
  [[noreturn]] void fail(const std::string& what) const {
    throw Failure(trace_.origin_ + " is damaged at byte " + std::to_string(at_) + ": " + what);
  }

  std::string_view text() {
    const uint64_t size = number(kMiB);
    if (size > trace_.bytes_.size() - at_) throw CutShort{};
    return std::string_view(trace_.bytes_).substr(std::exchange(at_, at_ + size), size);
  }
  uint64_t address() {
    last_address_ += trace::unzigzag(number());
    if (last_address_ >> 47 != 0) fail("an address is out of range");
    return last_address_;
  }

  void define() {
    Trace scratch;
    Trace& to = defining_ != nullptr ? *defining_ : scratch;
    if (record_.tag == Tag::kProcess) {
      to.pid = number();
      to.program = text();
    } else if (record_.tag == Tag::kModule) {
      const std::string path(text());
      to.modules.push_back({path, std::string(text())});
    } else if (record_.tag == Tag::kStack) {
      Stack& stack = to.stacks_[number()];
      stack.resize(number(256));
      for (ReturnAddress& frame : stack) {
        if (const uint64_t module = number(trace_.modules.size())) frame.module = module - 1;
        const uint64_t offset = number();
        frame = {frame.module, offset >> 1, (offset & 1) != 0};
      }
    } else if (record_.tag == Tag::kThread) {
      record_.thread = number();
    } else if (record_.tag == Tag::kEnd) {
      to.ending = static_cast<trace::Ending>(number(1));
    } else {
      fail("a record has no tag");
    }
  }

  void read_event() {
    if (record_.tag == Tag::kMark) return void(record_.bytes = text());
    (record_.tag == Tag::kMove ? record_.source : record_.stack) = record_.tag == Tag::kMove ? address() : number();
    record_.address = address();
    if (record_.tag == Tag::kStore) {
      record_.bytes = text();
    } else if (record_.tag == Tag::kStoreNear) {
      word_ = record_.address + trace::unzigzag(number());
      record_.tag = Tag::kStore;
      record_.bytes = {reinterpret_cast<const char*>(&word_), sizeof word_};
    } else if (record_.tag != Tag::kFree && record_.tag != Tag::kUndeclare) {
      record_.size = number(kTiB);
    }
    if (record_.tag == Tag::kStore) record_.size = record_.bytes.size();
  }

  void read_finding() {
    constexpr std::array<size_t, 6> kFields{7, 7, 5, 3, 6, 3};
    for (uint64_t& field :
         std::span(record_.numbers).first(kFields[static_cast<size_t>(record_.tag) - static_cast<size_t>(Tag::kSite)]))
      field = number(uint64_t{1} << 48);
  }

  const Trace& trace_;
  size_t at_;
  Trace* defining_;
  Record record_;
  uint64_t last_address_ = 0;
  uint64_t word_ = 0;
};

Trace::Trace(const std::string& path)
    : origin_(Line(Quoted{path}).c_str()), bytes_(read_file(path, {"trace", 2 * kGiB, trace::kMagic})) {
  if (!bytes_.starts_with(trace::kMagic) || bytes_.size() == trace::kMagic.size())
    throw Failure(origin_ + " is not a Stanch trace");
  Reader reader(*this, trace::kMagic.size(), this);
  size_t whole = reader.position();
  try {
    if (const uint64_t version = reader.number(); version < trace::kVersion || version > trace::kFindingsVersion)
      throw Failure(origin_ + " has format version " + std::to_string(version) +
                    ", and this stanch-inspect reads version " + std::to_string(trace::kFindingsVersion) +
                    " and earlier");
    for (first_record_ = whole = reader.position(); whole < bytes_.size(); whole = reader.position()) {
      if (const Record* record = reader.next()) end_time = record->time;
    }
  } catch (const Reader::CutShort&) {
    bytes_.resize(whole);
    first_record_ = first_record_ != 0 ? first_record_ : whole;
    ending.reset();
  }
  if (!ending) {
    std::cerr << "stanch-inspect: " << printable(origin_) << " is cut short at byte " << whole
              << ", or its process was killed or still runs; what came later is missing\n";
  }
}

void Trace::replay(const std::function<bool(const Record&)>& visit) const {
  for (Reader reader(*this, first_record_, nullptr); reader.position() < bytes_.size();) {
    if (const Record* record = reader.next(); record != nullptr && !visit(*record)) return;
  }
}

const Stack& Trace::stack(uint64_t id) const {
  static const Stack none;
  const auto found = stacks_.find(id);
  return found != stacks_.end() ? found->second : none;
}

Stack Trace::own_part(uint64_t id) const {
  const Stack& whole = stack(id);
  const auto own = std::ranges::find_if(whole, [&](const ReturnAddress& frame) {
    const std::string_view name = frame.module ? file_name_of(modules[*frame.module].path) : "";
    return !name.starts_with("libc.so") && !name.starts_with("libstdc++.so") && !name.starts_with("ld-linux");
  });
  return own != whole.end() ? Stack(own, whole.end()) : whole;
}

}  // namespace stanch::inspect
