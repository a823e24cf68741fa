// Writing pages to segments. For the keeper alone, which waits for each batch; faults are the monitor's business.
#pragma once

#include <liburing.h>

#include <span>

#include "base/page_set.h"
#include "uffd/spill/segment.h"

namespace stanch {

/// The `pages` of the run at `range`, to be written from the same offsets of `source`.
struct Transfer {
  Segment* segment = nullptr;
  PageRange range;
  const std::byte* source = nullptr;
  PageSet pages;
  int error = 0;  ///< Set by the writer. While it is 0, the pages are safely on the disk.
};

class Writer {
 public:
  /// io_uring is set up at the first large write, if `may_use_ring`.
  explicit Writer(bool may_use_ring) : ring_state_(may_use_ring ? RingState::kUntried : RingState::kUnavailable) {}
  Writer(const Writer&) = delete;
  Writer& operator=(const Writer&) = delete;
  ~Writer() { close_ring(); }

  /// Whether the pages stay in the page cache, clean.
  enum class Caching : uint8_t { kNone, kKeep };
  void write(std::span<Transfer* const> transfers, Caching caching);

  /// Leaves the pages dirty in the cache, as stores through a shared mapping would.
  static void write_to_cache(Transfer& transfer);

  [[nodiscard]] bool uses_ring() const { return ring_state_ == RingState::kOpen; }

  /// Whether `mapping` belongs to our ring, and not to one of the host's.
  [[nodiscard]] bool owns(PageRange mapping) const;

 private:
  enum class RingState : uint8_t { kUntried, kOpen, kUnavailable };
  static constexpr unsigned kDepth = 64;

  struct Request {
    Transfer* transfer = nullptr;
    PageSet::Stretch pages;
    bool done = false;
  };

  [[nodiscard]] bool is_worth_a_ring() const;
  bool open_ring();
  void close_ring();
  void complete_requests();

  RingState ring_state_;
  io_uring ring_{};
  BoundedVector<Request, kDepth> requests_;
};

}  // namespace stanch
