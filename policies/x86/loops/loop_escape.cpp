#include "policies/emulator/loop_escape.h"

#include "base/bounded_vector.h"
#include "base/kernel/proc.h"
#include "policies/x86/loops/influence.h"

namespace stanch::oblivious {
namespace {

using Form = x86::Instruction::Form;
using Outcome = Rehearsal::Outcome;

/// The shortest period of the second half of `moves`, if it fits in there twice; otherwise 0.
size_t period_of(std::span<const Move> moves) {
  moves = moves.last(moves.size() / 2);
  Vector<uint32_t> borders;
  if (!borders.resize(moves.size())) return 0;
  for (size_t at = 1, border = 0; at < moves.size(); ++at) {
    while (border != 0 && !moves[at].goes_as(moves[border])) border = borders[border - 1];
    borders[at] = static_cast<uint32_t>(border += moves[at].goes_as(moves[border]) ? 1 : 0);
  }
  const size_t period = moves.size() - borders.back();
  return 2 * period <= moves.size() ? period : 0;
}

class Loop {
 public:
  explicit Loop(const x86::Registers& start) : start_(start), rehearsal_(start) {}

  bool find(size_t most_moves) {
    for (Move move; moves_.size() < most_moves;) {
      if (rehearsal_.step(move) != Outcome::kMoved || !moves_.push_back(move)) return false;
    }
    period_ = std::span(moves_).last(period_of(moves_));
    return !period_.empty() && control_.find(period_, Influence::On::kAddressesAndBranches) && repeats();
  }

  /// Finds a load whose result gives the address of that same instruction's next load.
  bool follows_links() {
    Influence addresses;
    if (!addresses.find(period_, Influence::On::kAddresses)) return false;
    BoundedVector<const x86::Instruction*, 64> tried;
    for (size_t index = 0; index < period_.size() && !tried.full(); ++index) {
      const x86::Instruction* candidate = period_[index].instruction;
      if (!addresses.loads[index] || !may_be_link(period_[index]) || std::ranges::find(tried, candidate) != tried.end())
        continue;
      tried.push_back(candidate);
      if (!is_chain(candidate)) continue;
      for (const Move& move : period_) {
        if (move.instruction != candidate) continue;
        links_.push_back(move.value);
        link_fields_.insert(move.read_address);
      }
    }
    std::ranges::sort(links_);
    return !links_.empty();
  }

  /// A wait for another thread, process or signal handler can look like a search that never finds.
  bool may_be_waiting(Company company) {
    bool polls = false;
    Vector<uintptr_t> pages;
    for (size_t index = 0; index < period_.size(); ++index) {
      const Move& move = period_[index];
      if (!control_.loads[index] || move.instruction->form != Form::kMemory) continue;
      const bool is_local = move.instruction->memory.base == x86::kRsp ||
                            (move.instruction->memory.base == x86::kRbp && is_on_stack(move.read_address));
      polls = polls || (move.size() <= sizeof(void*) && !is_local && !is_in_a_node(move) &&
                        rights_.can_write(move.read_address));
      if (pages.empty() || pages.back() != round_down(move.read_address, kPageSize))
        pages.push_back(round_down(move.read_address, kPageSize));
    }
    const bool is_overlaid = std::ranges::any_of(links_, [](uintptr_t link) {
      const Span* span = span_of(pointer_at(link));
      return span != nullptr && span->use == Span::Use::kRing;
    });
    if (polls && (company.has_threads || company.has_any_handlers)) return true;
    return (!is_overlaid && (company.has_threads || company.has_event_handlers)) || is_any_shared(pages);
  }

  /// Tries each load of a link with each value that might stand for the end.
  std::optional<Incident> leave() {
    for (const Move& move : period_) instructions_.insert(move.instruction->address);
    for (const uint64_t end : ends_) {
      BoundedVector<const x86::Instruction*, 8> tried;
      for (const Move& load : period_) {
        if (is_link(end) || tried.full() || !may_be_link(load) || link_fields_.find(load.read_address) == nullptr ||
            std::ranges::find(tried, load.instruction) != tried.end())
          continue;
        tried.push_back(load.instruction);
        Rehearsal trial(start_);
        if (!force(trial, load, end) || !gets_out(trial)) continue;
        Rehearsal escape(start_);
        if (!force(escape, load, end) || !escape.commit(start_)) continue;
        return Incident{Incident::Kind::kEndlessLoop, load.read_address, sizeof(void*), {}};
      }
    }
    return std::nullopt;
  }

 private:
  /// Runs one more period, and compares all that has influence.
  bool repeats() {
    const x86::Registers& registers = rehearsal_.registers();
    mcontext_t before = registers.context();
    Vector<std::byte> vectors_before;
    vectors_before.append(registers.vector_state());
    ByteMap bytes_before;
    control_.bytes.for_each(
        [&](uintptr_t address, std::byte) { bytes_before.insert(address, rehearsal_.byte_at(address)); });

    for (const Move& expected : period_) {
      Move move;
      if (rehearsal_.step(move) != Outcome::kMoved || !move.goes_as(expected)) return false;
      if (move.instruction->mnemonic == ZYDIS_MNEMONIC_CMP) note_ends(move);
    }
    bool same = !bytes_before.failed() && registers.rip() == x86::Registers(before).rip() &&
                ((registers.flags() ^ x86::Registers(before).flags()) & control_.flags) == 0 &&
                (control_.vectors == 0 || std::ranges::equal(vectors_before, registers.vector_state()));
    for (uint8_t number = 0; number < x86::kRegisterCount; ++number) {
      const auto name = static_cast<x86::Register>(number);
      same = same && ((control_.registers & bit_of(name)) == 0 || registers[name] == x86::Registers(before)[name]);
    }
    bytes_before.for_each(
        [&](uintptr_t address, std::byte value) { same = same && rehearsal_.byte_at(address) == value; });
    return same;
  }

  /// A list that does not end in null ends at something that its links are compared with.
  void note_ends(const Move& comparison) {
    const auto note = [&](uint64_t value) {
      if (!ends_.full() && rights_.can_read(value) && std::ranges::find(ends_, value) == ends_.end())
        ends_.push_back(value);
    };
    note(comparison.read_address != 0 ? comparison.value : static_cast<uint64_t>(comparison.instruction->immediate));
    for (uint8_t number = 0; number < x86::kRegisterCount; ++number) {
      const auto name = static_cast<x86::Register>(number);
      if ((comparison.instruction->reads & bit_of(name)) != 0) note(rehearsal_.registers()[name]);
    }
  }

  static bool may_be_link(const Move& move) {
    const x86::Instruction& load = *move.instruction;
    return load.form == Form::kMemory && load.memory.size == sizeof(void*) && load.memory.is_read &&
           !load.memory.is_written && load.memory.base != x86::kNoRegister && load.memory.base != x86::kRsp;
  }

  /// Each time, the load is the same short way from where the last one pointed.
  [[nodiscard]] bool is_chain(const x86::Instruction* load) const {
    const auto is_that = [&](const Move& move) { return move.instruction == load; };
    const Move* previous = &*std::find_if(period_.rbegin(), period_.rend(), is_that);
    std::optional<uintptr_t> distance;
    for (const Move& move : period_) {
      if (!is_that(move)) continue;
      if (!distance) distance = move.read_address - previous->value;
      if (move.read_address - std::exchange(previous, &move)->value != distance) return false;
    }
    return distance == static_cast<uintptr_t>(load->memory.displacement) ||
           (load->memory.base != x86::kRbp && *distance + kPageSize < 2 * kPageSize &&
            !is_on_stack(previous->read_address));
  }

  [[nodiscard]] bool is_on_stack(uintptr_t address) const { return address - start_[x86::kRsp] + kMiB < 2 * kMiB; }
  [[nodiscard]] bool is_link(uintptr_t value) const { return std::ranges::binary_search(links_, value); }
  /// A flag beside the nodes looks much like a field of one, but only the fields come round with each node.
  [[nodiscard]] bool is_in_a_node(const Move& load) const {
    const auto offset_of = [&](uintptr_t address) {
      const uintptr_t* after = std::ranges::upper_bound(links_, address);
      return after != links_.begin() ? address - after[-1] : UINTPTR_MAX;
    };
    constexpr size_t kLargestOffset = 256;
    if (load.instruction->memory.base == x86::kNoRegister || offset_of(load.read_address) >= kLargestOffset)
      return false;
    if (links_[0] == links_[links_.size() - 1])
      return link_fields_.find(load.read_address) != nullptr || offset_of(load.read_address) < 2 * sizeof(void*);
    return std::ranges::any_of(period_, [&](const Move& other) {
      return other.instruction == load.instruction && other.read_address != load.read_address;
    });
  }

  static bool is_any_shared(Vector<uintptr_t>& pages) {
    std::ranges::sort(pages);
    bool shared = pages.failed();
    const bool listed = proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
      const proc::MapsLine line(text);
      const uintptr_t* first = std::ranges::lower_bound(pages, address_of(line.range.begin));
      shared = shared || ((line.permissions.ends_with('s') || line.name.starts_with("[v")) && first != pages.end() &&
                          line.range.contains(pointer_at(*first)));
    });
    return shared || !listed;
  }

  /// Runs up to and including the first time of `load`, which gets `end`.
  bool force(Rehearsal& rehearsal, const Move& load, uint64_t end) const {
    for (const Move& expected : moves_) {
      Move move;
      const bool is_it = expected.goes_as(load);
      if (rehearsal.step(move, is_it ? std::optional(end) : std::nullopt) != Outcome::kMoved || !move.goes_as(expected))
        return false;
      if (is_it) return true;
    }
    return false;
  }

  bool gets_out(Rehearsal& trial) const {
    constexpr size_t kMovesAhead = 2000;
    size_t outside = 0;
    for (size_t count = 0; count < kMovesAhead; ++count) {
      Move move;
      const Outcome outcome = trial.step(move);
      if (outcome != Outcome::kMoved) return outcome == Outcome::kStopped && outside != 0;
      outside += instructions_.find(move.instruction->address) == nullptr ? 1 : 0;
    }
    return outside != 0;
  }

  const x86::Registers& start_;
  Rehearsal rehearsal_;
  x86::PageRights rights_;
  Vector<Move> moves_;
  std::span<const Move> period_;
  Influence control_;
  Vector<uintptr_t> links_;  ///< Sorted.
  BoundedVector<uint64_t, 16> ends_ = [] {
    BoundedVector<uint64_t, 16> null;
    null.push_back(0);
    return null;
  }();
  ByteMap link_fields_;
  ByteMap instructions_;
};

}  // namespace

std::optional<Incident> escape_loop(mcontext_t& context, Company (*company)(), size_t most_moves) {
  const x86::Registers registers(context);
  Loop loop(registers);
  return loop.find(most_moves) && loop.follows_links() && !loop.may_be_waiting(company()) ? loop.leave() : std::nullopt;
}

}  // namespace stanch::oblivious
