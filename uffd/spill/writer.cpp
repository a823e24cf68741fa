#include "uffd/spill/writer.h"

#include "base/clock.h"
#include "base/counters.h"

namespace stanch {
namespace {

/// The page cache sizes its folios by the write, and maps or drops a folio whole. Small writes keep one hot page from
/// holding megabytes in RAM.
constexpr size_t kCachedWritePages = 16;

void write_plainly(Transfer& transfer, PageSet::Stretch pages) {
  const uint64_t file_start = transfer.segment->offset_of(transfer.range.begin);
  for (size_t at = pages.first * kPageSize, end = at + pages.count * kPageSize; at < end && transfer.error == 0;) {
    const sys::Result written =
        sys::call(SYS_pwrite64, transfer.segment->descriptor(), transfer.source + at, end - at, file_start + at);
    if (written.value > 0) {
      at += static_cast<size_t>(written.value);
      count(Counter::kPlainWrittenBytes, static_cast<uint64_t>(written.value));
    } else if (written.error() != EINTR) {
      transfer.error = written ? EIO : written.error();
    }
  }
}

/// A page whose write-back fails is marked clean all the same, so nothing counts as written until it is synced. That
/// goes for direct writes too, which a file system may quietly put through the cache.
void sync(std::span<Transfer* const> transfers) {
  for (const Transfer* transfer : transfers) transfer->segment->start_writing(transfer->range);
  for (const Transfer* transfer : transfers) {
    if (const int error = transfer->segment->sync(transfer->range)) {
      for (Transfer* other : transfers) {
        if (other->segment == transfer->segment) other->error = error;
      }
    }
  }
}

}  // namespace

void Writer::write(std::span<Transfer* const> transfers, Caching caching) {
  const bool direct = caching == Caching::kNone && std::ranges::all_of(transfers, [](Transfer* transfer) {
                        return transfer->segment->set_direct(true);
                      });
  const size_t most_pages = direct ? kChunkPages : kCachedWritePages;
  for (Transfer* transfer : transfers) {
    if (!transfer->segment->set_direct(direct)) transfer->error = EIO;
    transfer->pages.for_each_stretch([&](PageSet::Stretch pages) {
      for (size_t first = pages.first, end = first + pages.count; first < end;) {
        const size_t next = std::min(end, round_down(first, most_pages) + most_pages);
        requests_.push_back({transfer, {first, next - first}});
        if (requests_.full()) complete_requests();
        first = next;
      }
    });
  }
  complete_requests();
  sync(transfers);
  if (caching == Caching::kNone && !direct) {
    for (const Transfer* transfer : transfers) transfer->segment->drop_cache(transfer->range);
  }
}

void Writer::write_to_cache(Transfer& transfer) {
  if (!transfer.segment->set_direct(false)) transfer.error = EIO;
  transfer.pages.for_each_stretch([&](PageSet::Stretch pages) { write_plainly(transfer, pages); });
}

/// A ring brings kernel threads with it, which a small worker in a large pool can ill afford.
bool Writer::is_worth_a_ring() const {
  size_t pages = 0;
  for (const Request& request : requests_) pages += request.pages.count;
  return pages * kPageSize >= (uses_ring() ? 1 : kMiB);
}

void Writer::complete_requests() {
  if (is_worth_a_ring() && open_ring() && sys::refusal(SYS_io_uring_enter) == 0) {
    for (Request& request : requests_) {
      const Transfer& transfer = *request.transfer;
      const size_t at = request.pages.first * kPageSize;
      io_uring_sqe* entry = io_uring_get_sqe(&ring_);
      io_uring_prep_write(entry, transfer.segment->descriptor(), transfer.source + at,
                          static_cast<unsigned>(request.pages.count * kPageSize),
                          transfer.segment->offset_of(transfer.range.begin) + at);
      io_uring_sqe_set_data(entry, &request);
    }
    const int submitted = io_uring_submit(&ring_);
    // The source and the blocks are the kernel's until each write that it accepted has completed.
    for (int in_flight = submitted; in_flight > 0;) {
      io_uring_cqe* completion = nullptr;
      if (io_uring_wait_cqe(&ring_, &completion) != 0) {
        sleep_for(100us);
        continue;
      }
      auto* request = static_cast<Request*>(io_uring_cqe_get_data(completion));
      request->done = completion->res == static_cast<int>(request->pages.count * kPageSize);
      if (request->done) count(Counter::kRingWrittenBytes, static_cast<uint64_t>(completion->res));
      io_uring_cqe_seen(&ring_, completion);
      --in_flight;
    }
    if (submitted != static_cast<int>(requests_.size())) close_ring();  // The rest must never be submitted later.
  }
  // A plain write finishes what the ring did not, or finds the real error.
  for (const Request& request : requests_) {
    if (!request.done) write_plainly(*request.transfer, request.pages);
  }
  requests_.clear();
}

bool Writer::open_ring() {
  if (ring_state_ == RingState::kUntried) {
    const bool opened = sys::refusal(SYS_io_uring_setup) == 0 && io_uring_queue_init(kDepth, &ring_, 0) == 0;
    ring_state_ = opened ? RingState::kOpen : RingState::kUnavailable;
    if (opened) io_uring_ring_dontfork(&ring_);
  }
  return ring_state_ == RingState::kOpen;
}

void Writer::close_ring() {
  if (ring_state_ == RingState::kOpen) io_uring_queue_exit(&ring_);
  ring_state_ = RingState::kUnavailable;
}

bool Writer::owns(PageRange mapping) const {
  return ring_state_ == RingState::kOpen && (mapping.contains(ring_.sq.ring_ptr) ||
                                             mapping.contains(ring_.cq.ring_ptr) || mapping.contains(ring_.sq.sqes));
}

}  // namespace stanch
