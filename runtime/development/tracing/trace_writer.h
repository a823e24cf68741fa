// Writes the trace. It holds no descriptor between flushes, since the host may close any. tracked_mutex guards it.
#pragma once

#include "base/immortal.h"
#include "base/trace_format.h"
#include "base/vector.h"
#include "policies/tracked/slab.h"

namespace stanch {

class TraceWriter {
 public:
  using Tag = trace::Tag;

  explicit TraceWriter(int process_id);

  /// Each number that is a StackId is defined first.
  template <class... Fields>
  void record(Tag tag, Fields... fields) {
    if (is_over_) return;
    (define(fields), ...);
    buffer_.push_back(static_cast<char>(tag));
    (put(fields), ...);
    if (buffer_.size() >= kFlushSize || written_ + buffer_.size() + kLongestRecord > limit_) flush();
  }

  /// An address, which is stored as its distance from the last.
  struct Address {
    uintptr_t value;
  };

  /// Says which thread the next events are from, if that has changed.
  void note_thread(uintptr_t identity);
  void store(StackId place, uintptr_t address, std::span<const std::byte> bytes);

  void flush();
  void end(trace::Ending ending);
  [[nodiscard]] bool is_over() const { return is_over_; }

  /// The child of a fork gets a file of its own, which begins as its parent's does.
  void reset_in_child();

 private:
  static constexpr size_t kFlushSize = 256 * kKiB;
  static constexpr size_t kLongestRecord = 16 * kKiB;

  void define(StackId stack);
  void define(const auto& /*field*/) {}
  void put(uint64_t number);
  template <class Enum>
  requires std::is_enum_v<Enum>
  void put(Enum value) { put(static_cast<uint64_t>(value)); }
  void put(Address address) {
    put(trace::zigzag(static_cast<int64_t>(address.value - std::exchange(last_address_, address.value))));
  }
  void put(std::string_view text) {
    put(text.size());
    buffer_.append(text);
  }
  int write_out();

  Path path_;
  Path parent_path_;  ///< Until its first `written_` bytes have been copied.
  uint64_t limit_;
  Document buffer_;
  uint64_t written_ = 0;
  bool has_events_ = false;
  bool is_over_ = false;

  Vector<bool> defined_;
  size_t modules_defined_ = 0;
  uintptr_t last_address_ = 0;
  uintptr_t last_thread_ = 0;
};

inline constinit Immortal<TraceWriter> trace_writer;

}  // namespace stanch
