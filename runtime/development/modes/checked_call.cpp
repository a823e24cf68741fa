#include "runtime/development/modes/checked_call.h"

#include <sys/socket.h>
#include <sys/uio.h>

#include <cwchar>

#include "base/options.h"
#include "policies/guard/checker.h"
#include "policies/guard/guard_pages.h"
#include "policies/tracked/traced_space.h"
#include "runtime/guard/guard.h"
#include "runtime/process/process.h"

namespace stanch::check {
namespace {

using Misuse = Incident::Kind;

/// Whether the access will fault, and be reported at its instruction.
bool will_trap(const Buffer& buffer, uintptr_t address, size_t size) {
  if (!buffer.block) return false;
  if (buffer.block.slab->style != Slab::Style::kGuarded) return traced_space.traps(address);
  const PageRange pages = GuardPages::pages_of(buffer.block);
  return !buffer.block.is_live() || !pages.contains(pointer_at(address)) || size > address_of(pages.end()) - address;
}

/// The kernel would fail a call at a guard page, where under another allocator it would have gone through.
void open_guard_pages(const Buffer& buffer, uintptr_t address, size_t size) {
  if (size <= buffer.room || !buffer.block || buffer.block.slab->style != Slab::Style::kGuarded ||
      options.oblivious() == Oblivious::kOff)
    return;
  const Inside inside;
  if (!inside) return;
  const Lock lock(tracked_mutex);
  const size_t left_in_slot = address_of(buffer.block.slot()) + buffer.block.slab->slot_size - address;
  for (uintptr_t at = address; at < address + std::min(size, left_in_slot);
       at = round_down(at, kPageSize) + kPageSize) {
    if (!sys::is_readable(round_down(at, kPageSize))) checker->give_way(at);
  }
}

/// A copy of a structure that the host has passed, which may be traced or invalid.
template <class T>
std::optional<T> fetch(uintptr_t address) {
  const std::byte* contents = traced_space.contents(address);
  if (!sys::is_readable(address_of(contents)) || !sys::is_readable(address_of(contents) + sizeof(T) - sizeof(void*)))
    return std::nullopt;
  T copy;
  std::memcpy(&copy, contents, sizeof copy);
  return copy;
}

}  // namespace

void CheckedCall::report(Misuse kind, const Buffer& buffer, uintptr_t address, size_t size) const {
  if (const Inside inside; inside) guard::report({kind, address, size, buffer.describe(), name_}, caller_);
}

void CheckedCall::reads(uintptr_t buffer, size_t size) const {
  const Buffer known = size != 0 ? Buffer::at(buffer, caller_) : Buffer{};
  if (size <= known.room) return;
  // Collectors and coroutines copy whole stacks.
  constexpr size_t kLargestOverread = 256;
  if (known.home != Incident::Object::Home::kFrame || size - known.room <= kLargestOverread)
    report(Misuse::kInvalidRead, known, buffer + known.room, size - known.room);
}

void CheckedCall::writes(uintptr_t buffer, size_t size) const {
  if (size != 0) writes(Buffer::at(buffer, caller_), buffer, size);
}

void CheckedCall::writes(const Buffer& known, uintptr_t buffer, size_t size, bool is_by_kernel) const {
  if (size <= known.room || (!is_by_kernel && will_trap(known, buffer, size))) return;
  if (const Inside inside; inside && known.block.is_live()) {
    const Lock lock(tracked_mutex);
    known.block.record->was_overrun = true;
  }
  report(Misuse::kInvalidWrite, known, buffer + known.room, size - known.room);
}

void CheckedCall::copies(uintptr_t to, size_t written, uintptr_t from, size_t read) const {
  // Compilers copy a structure onto itself.
  if (to == from || written == 0 || read == 0 || (to - from >= read && from - to >= written)) return;
  const uintptr_t shared = std::max(to, from);
  const Buffer known = Buffer::at(shared, caller_);
  report(Misuse::kOverlap, known.home != Incident::Object::Home::kFrame ? known : Buffer{}, shared,
         std::min(to + written, from + read) - shared);
}

void CheckedCall::sends(uintptr_t buffer, size_t size) const {
  reads(buffer, size);
  if (may_be_ours(pointer_at(buffer))) open_guard_pages(Buffer::at(buffer, caller_), buffer, size);
  if (!traced_space.traps(buffer)) return;
  // A shorter stretch may be a structure's padding.
  constexpr size_t kShortestReported = 8;
  const Buffer known = Buffer::at(buffer, caller_);
  const std::span<const ByteState> states = traced_space.states(buffer, std::min(size, known.block ? known.room : 0));
  const auto unset = std::search_n(states.begin(), states.end(), kShortestReported, ByteState::kUninitialised);
  if (unset != states.end())
    report(Misuse::kUninitialisedRead, known, buffer + static_cast<size_t>(unset - states.begin()), kShortestReported);
}

void CheckedCall::receives(uintptr_t buffer, size_t size) const {
  if (size == 0) return;
  const Buffer known = Buffer::at(buffer, caller_);
  writes(known, buffer, size, true);
  open_guard_pages(known, buffer, size);
}

void CheckedCall::transfers_vector(uintptr_t vector, size_t count, bool is_received) const {
  if (count > UIO_MAXIOV) return;
  reads(vector, count * sizeof(iovec));
  for (size_t index = 0; index < count; ++index) {
    const std::optional<iovec> part = fetch<iovec>(vector + index * sizeof(iovec));
    if (!part) return;
    is_received ? receives(address_of(part->iov_base), part->iov_len)
                : sends(address_of(part->iov_base), part->iov_len);
  }
}

void CheckedCall::transfers_message(uintptr_t message, bool is_received) const {
  const std::optional<msghdr> header = fetch<msghdr>(message);
  if (!header) return;
  transfers_vector(address_of(header->msg_iov), header->msg_iovlen, is_received);
  is_received ? receives(address_of(header->msg_control), header->msg_controllen)
              : reads(address_of(header->msg_control), header->msg_controllen);
}

size_t CheckedCall::reads_string(uintptr_t string, size_t most, size_t letter) const {
  const Buffer known = Buffer::at(string, caller_);
  if (string < kNearNull) return 0;
  const size_t limit = std::min({most, known.room, size_t{PTRDIFF_MAX}}) / letter;
  const void* letters = traced_space.contents(string);
  const size_t length = limit == 0    ? 0
                        : letter == 1 ? strnlen(static_cast<const char*>(letters), limit)
                                      : wcsnlen(static_cast<const wchar_t*>(letters), limit);
  if (length == limit && most > known.room) report(Misuse::kInvalidRead, known, string + known.room, letter);
  return length * letter;
}

}  // namespace stanch::check
