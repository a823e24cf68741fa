#include "policies/oblivious/oblivious.h"

#include "policies/emulator/page_rights.h"
#include "policies/guard/checker.h"

namespace stanch::oblivious {
namespace {

using Kind = Incident::Kind;

/// Rinard and others' sequence: mostly 0 and 1, which end most loops, and in time every small number.
uint8_t manufacture() {
  static constinit unsigned made = 0;
  const unsigned turn = made++;
  return static_cast<uint8_t>(turn % 3 != 2 ? turn % 3 : 2 + turn / 3 % 254);
}

class TolerantMemory final : public emulator::Memory {
 public:
  TolerantMemory(Tolerance tolerance, Handling& handling) : tolerance_(tolerance), handling_(handling) {}

  bool read(uintptr_t address, std::span<std::byte> into, Purpose purpose) override {
    bool refused = false;
    emulator::for_each_page_part(address, into.size(), [&](uintptr_t at, size_t offset, size_t size) {
      if (rights_.can_read(at)) return emulator::copy_operand(&into[offset], pointer_at(at), size);
      std::ranges::fill(into.subspan(offset, size), std::byte{0});
      if (purpose != Purpose::kUpdate) note(Kind::kInvalidRead, address, into.size(), at);
      if (is_guard_address(at)) {
        if (tolerance_.remembers) GuardPages::peek(at, into.subspan(offset, size));
        // A use after free that was harmless under another allocator stays so.
        const std::span<const std::byte> former = checker->former_bytes(Tracked::at(pointer_at(at)), at);
        std::copy_n(former.begin(), std::min(size, former.size()), &into[offset]);
        refused = refused || (purpose == Purpose::kControl && former.size() < size);
      } else if (purpose != Purpose::kUpdate) {
        refused = refused || !tolerance_.answers_all || purpose == Purpose::kControl;
        // What may be a pointer is null.
        if (offset == 0 && into.size() < sizeof(void*)) into[0] = std::byte{manufacture()};
      }
    });
    return !refused;
  }

  void write(uintptr_t address, std::span<const std::byte> bytes) override {
    emulator::for_each_page_part(address, bytes.size(), [&](uintptr_t at, size_t offset, size_t size) {
      const bool is_remembered = tolerance_.remembers && is_guard_address(at);
      if (!rights_.can_write(at)) {
        if (is_remembered) checker->remember(at, bytes.subspan(offset, size));
        return note(Kind::kInvalidWrite, address, bytes.size(), at);
      }
      // What lands in a red zone would be reported a second time.
      if (const Tracked object = is_guard_address(at) ? Tracked::at(pointer_at(at)) : Tracked{}) {
        if (is_remembered) {
          object.record->was_overrun = true;
          return emulator::copy_operand(pointer_at(at), bytes.data() + offset, size);
        }
        const uintptr_t first = std::clamp(address_of(object.begin()), at, at + size);
        size = std::clamp(address_of(object.end()), first, at + size) - first;
        offset += first - std::exchange(at, first);
      }
      emulator::copy_operand(pointer_at(at), bytes.data() + offset, size);
    });
  }

  size_t drop_run(uintptr_t address, size_t size) override {
    if (rights_.can_write(address) || (tolerance_.remembers && is_guard_address(address))) return 0;
    note(Kind::kInvalidWrite, address, size, address);
    return size - valid_end_of(address, size);
  }

 private:
  /// How many bytes at the end of a string store that starts out invalid should land. Past an object or from null,
  /// whatever it reaches is somebody else's.
  size_t valid_end_of(uintptr_t address, size_t size) {
    constexpr size_t kLongestSane = kGiB;

    if (size > kLongestSane || address < kNearNull) return 0;
    if (is_guard_address(address)) {
      const Tracked object = Tracked::at(pointer_at(address));
      const bool runs_into_it =
          object.is_live() && address < address_of(object.begin()) && address + size > address_of(object.begin());
      return runs_into_it ? address + size - address_of(GuardPages::pages_of(object).begin) : 0;
    }
    uintptr_t start = address + size;
    while (rights_.can_write(start - 1)) start = round_down(start - 1, kPageSize);
    return address + size - start;
  }

  void note(Kind kind, uintptr_t address, size_t size, uintptr_t invalid) {
    if (std::ranges::find(handling_.incidents, kind, &Incident::kind) != handling_.incidents.end()) return;
    handling_.incidents.push_back(
        {kind, address, size,
         is_guard_address(invalid) ? Incident::describe(Tracked::at(pointer_at(invalid))) : Incident::Object{}});
  }

  Tolerance tolerance_;
  Handling& handling_;
  emulator::PageRights rights_;
};

}  // namespace

bool is_guard_address(uintptr_t address) {
  const Span* span = span_of(pointer_at(address));
  return span != nullptr && span->is_guarded;
}

Handling handle(const emulator::Faulting& instruction, Tolerance tolerance) {
  Handling handling;
  TolerantMemory memory(tolerance, handling);
  handling.is_done = instruction.carry_out(memory);
  return handling;
}

}  // namespace stanch::oblivious
