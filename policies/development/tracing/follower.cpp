#include "policies/development/tracing/follower.h"

#include <dlfcn.h>

#include "base/libc.h"
#include "policies/tracked/pieces.h"
#include "policies/tracked/traced_space.h"

namespace stanch {
namespace {

using Form = x86::Instruction::Form;
using trace::Loss;

constexpr size_t kMostSamples = 20'000;
constexpr size_t kWord = sizeof(void*);
constexpr size_t kRedZone = 128;
constexpr size_t kUsualStack = 8 * kMiB;
/// From a return statement's jump to the end of the epilogue.
constexpr unsigned kLongestEpilogue = 10;

/// Whether the word at `address`, which was `value`, lies between the start and the end of the block that it points
/// into.
bool is_vector_end(uintptr_t address, uintptr_t value) {
  const Tracked block =
      address % kPageSize - kWord < kPageSize - 2 * kWord ? Tracked::at(pointer_at(value - 1)) : Tracked{};
  const auto* words = reinterpret_cast<const uintptr_t*>(address);
  return block.is_live() && words[-1] == address_of(block.begin()) && words[1] == address_of(block.end());
}

size_t hash_of(uintptr_t address) { return address / kWord % 4096; }

}  // namespace

uintptr_t Follower::word_at(uintptr_t address) {
  return *reinterpret_cast<const uintptr_t*>(traced_space.contents(address));
}

uint32_t Follower::add(uintptr_t begin, size_t size, StackId site, const CallStack& calls) {
  Sample sample{.begin = begin, .size = size, .site = site};
  sample.owner = CallStack::serial();
  sample.place = calls.place(0);
  sample.known_since = gaps_;
  return samples_.size() < kMostSamples && samples_.push_back(sample) ? static_cast<uint32_t>(samples_.size()) : 0;
}

Sample* Follower::sample_at(uintptr_t pointer) {
  const Piece* piece = Pieces::any ? pieces->first_in(pointer, pointer + 1) : nullptr;
  const Tracked object =
      piece == nullptr && traced_space.contains(pointer) ? Tracked::at(pointer_at(pointer)) : Tracked{};
  const uint64_t number = piece != nullptr                               ? piece->record.note
                          : object.record != nullptr && object.is_live() ? object.record->note
                                                                         : 0;
  Sample* sample = number != 0 ? &samples_[number - 1] : nullptr;
  return sample != nullptr && pointer - sample->begin < std::max<size_t>(sample->size, 1) ? sample : nullptr;
}

Follower::Holder* Follower::holder_at(uintptr_t address) {
  const auto holder = holders_by_hash_[hash_of(address)] != 0 ? holders_.find(address) : holders_.end();
  return holder != holders_.end() ? &*holder : nullptr;
}

const Follower::Store* Follower::store_at(uintptr_t address) const {
  const auto holder = holders_.find(address);
  return holder != holders_.end() && holder->store.order != 0 ? &holder->store : nullptr;
}

Follower::Holder* Follower::hold(uintptr_t address, Sample& sample, bool is_on_stack) {
  if (Holder* known = holder_at(address)) return known;
  Holder* holder = address - sample.begin >= sample.size ? arena::create<Holder>() : nullptr;
  if (holder == nullptr) return nullptr;
  holder->address = address;
  holder->sample = static_cast<uint32_t>(&sample - samples_.begin());
  holder->is_on_stack = is_on_stack;
  holder->is_spill = is_pushing_;
  holders_.insert(*holder);
  ++holders_by_hash_[hash_of(address)];
  sample.holders += holder->is_spill ? 0 : 1;
  if (is_on_stack) return holder;
  next_recent_ = (next_recent_ + 1) % recent_.size();
  recent_[next_recent_] = address;
  recent_sites_[next_recent_] = sample.site;
  return holder;
}

void Follower::remove(uintptr_t slot, const Place& place) {
  Holder* holder = slot != 0 ? holder_at(slot) : nullptr;
  if (holder == nullptr || holder->is_on_stack || std::exchange(holder->is_dead, true)) return;
  Sample& sample = samples_[holder->sample];
  --sample.holders;
  if (sample.begin == 0) return;
  sample.note(Loss::kRemoved, place);
  sample.owner = CallStack::serial();
  sample.is_doubtful = false;
}

void Follower::note_load(const x86::Instruction& instruction, const x86::Registers& registers, const CallStack& calls) {
  const x86::Instruction::Operand& operand = instruction.memory;
  const uintptr_t address = instruction.operand_address(registers);
  const Holder* holder = holder_at(address);
  if (holder == nullptr || holder->is_on_stack) return;
  samples_[holder->sample].loaded_from = Ownership::name_of(holder->store.place);
  const bool is_indexed = operand.index != x86::kNoRegister;
  const uintptr_t slot =
      removals_.note_load({address, is_indexed ? std::optional(registers[operand.index]) : std::nullopt,
                           is_indexed || (operand.base != x86::kNoRegister && operand.displacement == 0)});
  if (slot != 0) remove(slot, calls.place(instruction.address));
}

void Follower::note_change(uintptr_t address, uint64_t before, uint64_t after, const Place& place) {
  // A count may be half of the word.
  const bool is_high_half = static_cast<uint32_t>(before) == static_cast<uint32_t>(after);
  const bool is_pointer =
      may_be_ours(pointer_at(before)) || (!is_high_half && before >> 32 != 0 && (before - after) % kWord == 0);
  const uint64_t old_count = is_pointer ? before : is_high_half ? before >> 32 : static_cast<uint32_t>(before);
  const uint64_t new_count = is_pointer ? after : is_high_half ? after >> 32 : static_cast<uint32_t>(after);
  if (Sample* sample = sample_at(address); sample != nullptr && new_count + 1 == old_count) sample->is_counted = true;
  remove(removals_.note_change(old_count, new_count), place);
  if (!is_pointer) return;

  // The head of a list has moved on to what its first node pointed to.
  constexpr size_t kLargestNode = 256;
  if (const uintptr_t link = removals_.recent_load();
      link != 0 && link - before < kLargestNode && word_at(link) == after) {
    if (Holder* holder = holder_at(link); holder != nullptr && !std::exchange(holder->is_dead, true))
      --samples_[holder->sample].holders;
  }
  // An end pointer has moved back within one block, and the word before it says where that block begins.
  const Tracked block = after < before ? Tracked::at(pointer_at(after)) : Tracked{};
  if (!block.is_live() || before > address_of(block.end()) || address % kPageSize == 0 ||
      word_at(address - kWord) != address_of(block.begin()))
    return;
  for (auto holder = holders_.lower_bound(after); holder != holders_.end() && holder->address < before; ++holder)
    remove(holder->address, place);
}

Follower::Holders::iterator Follower::let_go(const Holders::iterator& holder, std::optional<Loss> loss,
                                             const Place& place) {
  Sample& sample = samples_[holder->sample];
  sample.holders -= holder->counts() ? 1 : 0;
  const uint64_t store = Ownership::name_of(holder->store.place);
  if (sample.begin == 0) ownership_.note_left_dangling(store);
  if (loss && sample.begin != 0 && !holder->is_dead) {
    auto earlier = sample.earlier;
    if (sample.lost_with != 0 && sample.loss != Loss::kUnknown && !ownership_.borrows(sample.lost_with))
      earlier = {sample.lost_with, sample.loss, sample.place};
    sample.note(*loss, place);
    sample.lost_with = store;
    if (store != 0) sample.earlier = earlier;
    if (!holder->is_on_stack) sample.owner = CallStack::serial();
    sample.is_doubtful = *loss == Loss::kUnknown;
    const bool may_have_copies = sample.known_since != gaps_ || (!holder->is_on_stack && !libc::is_single_threaded());
    sample.awaits_search = sample.holders == 0 && may_have_copies && *loss != Loss::kUnknown;
    needs_search_ = needs_search_ || sample.awaits_search;
  }
  --holders_by_hash_[hash_of(holder->address)];
  for (size_t index = 0; index < recent_.size(); ++index) {
    if (recent_[index] == holder->address)
      std::tie(recent_[index], recent_sites_[index]) = std::pair(0, StackId::kNone);
  }
  return holders_.erase_and_dispose(holder, arena::Destroy{});
}

void Follower::use(x86::RegisterSet names, const x86::Instruction& instruction, const x86::Registers& registers,
                   const CallStack& calls) {
  for (; names != 0; names &= names - 1) {
    Sample* sample = sample_at(registers[static_cast<x86::Register>(std::countr_zero(names))]);
    if (sample == nullptr) continue;
    // A variadic callee spills registers that hold nothing but leftovers.
    const bool only_stores = instruction.memory.is_written && !instruction.memory.is_read;
    if (only_stores && calls.newer_than(sample->owner) != 0) continue;
    sample->note(Loss::kDropped, calls.place(instruction.address, sample->owner));
  }
}

void Follower::note_branch(const x86::Registers& registers, CallStack::Call& call) {
  call.in_registers = {};
  for (size_t name = 0; name < x86::kRegisterCount; ++name) {
    const Sample* sample = sample_at(registers[static_cast<x86::Register>(name)]);
    const auto number = static_cast<uint32_t>(sample != nullptr ? sample - samples_.begin() + 1 : 0);
    if (number != 0 && sample->holders == 0 && number != call.in_registers[0])
      call.in_registers = {number, call.in_registers[0]};
  }
}

void Follower::note_return(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls) {
  const CallStack::Call call = calls.innermost() != nullptr ? *calls.innermost() : CallStack::Call{};
  BoundedVector<Sample*, 16> leaving;
  const auto add = [&](Sample* sample) {
    if (sample != nullptr && sample->begin != 0 && calls.newer_than(sample->owner) == 0 && !leaving.full() &&
        std::ranges::find(leaving, sample) == leaving.end())
      leaving.push_back(sample);
  };
  Sample* const result = sample_at(registers[x86::kRax]);
  add(result);
  for (const uint32_t number : call.in_registers) {
    if (number != 0 && samples_[number - 1].loss == Loss::kDropped) add(&samples_[number - 1]);
  }
  const uintptr_t top = registers[x86::kRsp];
  for (auto holder = holders_.lower_bound(top - kUsualStack / 8); holder != holders_.end() && holder->address < top;
       ++holder) {
    if (holder->is_on_stack && !holder->is_spill) add(&samples_[holder->sample]);
  }

  leave_frame(calls.place(since_jump_ <= kLongestEpilogue ? last_jump_ : instruction.address), top, calls);
  for (Sample* sample : leaving) {
    using enum trace::Result;
    if (!sample->exits.full())
      sample->exits.push_back({sample != result  ? kNo
                               : has_set_result_ ? kLikely
                                                 : kUnlikely,
                               call.trail, calls.place(0)});
  }
}

void Follower::before(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls) {
  is_pushing_ = instruction.form == Form::kPush && instruction.memory.size == 0;
  removals_.step();
  const bool transfers = instruction.form == Form::kCall || instruction.form == Form::kReturn ||
                         instruction.form == Form::kJump || instruction.form == Form::kBranch;
  if (CallStack::Call* call = transfers ? calls.innermost() : nullptr) {
    call->trail.note(instruction.address);
    if (instruction.form == Form::kBranch) note_branch(registers, *call);
  }
  if (instruction.form == Form::kReturn) note_return(instruction, registers, calls);
  if (instruction.form == Form::kMemory && instruction.memory.is_read) note_load(instruction, registers, calls);
  if (instruction.memory.size != 0 && instruction.memory.base == x86::kRax) has_set_result_ = false;
  if (instruction.form == Form::kCall || instruction.form == Form::kReturn ||
      ((instruction.reads | instruction.writes) & bit_of(x86::kRax)) != 0)
    has_set_result_ = (instruction.writes & bit_of(x86::kRax)) != 0;
  if (is_pushing_ || instruction.form == Form::kPop || instruction.form == Form::kNothing) return;
  // A register that is only partly written counts as read, and may hold a leftover.
  const x86::RegisterSet partly_written = instruction.operand_size < sizeof(uint32_t) ? instruction.writes : 0;
  const x86::RegisterSet address = instruction.memory.size != 0 ? bit_of(instruction.memory.base) : 0;
  use((instruction.reads & ~partly_written) | address, instruction, registers, calls);
}

/// An exception or a longjmp ends each frame in the call that it was making.
void Follower::abandon_frames(uintptr_t stack_pointer, CallStack& calls) {
  while (calls.innermost_slot() < stack_pointer) {
    const Place place = calls.place(0);
    calls.unwind_to(calls.innermost_slot() + 1);
    if (calls.innermost_slot() < stack_pointer) leave_frame(place, calls.innermost_slot(), calls);
  }
}

void Follower::leave_frame(const Place& place, uintptr_t stack_pointer, const CallStack& calls) {
  for (auto holder = holders_.lower_bound(stack_pointer - kUsualStack / 8);
       holder != holders_.end() && holder->address < stack_pointer;) {
    const bool is_own = !holder->is_spill && calls.newer_than(samples_[holder->sample].owner) == 0;
    holder = !holder->is_on_stack ? std::next(holder)
                                  : let_go(holder, is_own ? std::optional(Loss::kOutOfScope) : std::nullopt, place);
  }
}

void Follower::after(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls) {
  is_pushing_ = false;
  ++since_jump_;
  if (instruction.form == Form::kCall) calls.enter(instruction.next(), registers[x86::kRsp]);
  if (instruction.form == Form::kReturn) calls.unwind_to(registers[x86::kRsp]);
  if (CallStack::Call* call = calls.innermost();
      call != nullptr && instruction.form != Form::kCall &&
      (instruction.form == Form::kBranch || registers.rip() != instruction.next()))
    call->trail.note(registers.rip() - (instruction.form == Form::kReturn ? 1 : 0));
  if (instruction.form == Form::kJump) abandon_frames(registers[x86::kRsp], calls);
  if (instruction.form == Form::kCall || instruction.form == Form::kReturn) since_jump_ = kLongestEpilogue + 1;
  if ((instruction.form == Form::kJump || instruction.form == Form::kBranch) && registers.rip() != instruction.next()) {
    const bool goes_on_in_function = instruction.memory.size == 0 && registers.rip() > instruction.address;
    last_jump_ = instruction.form == Form::kJump ? instruction.address : registers.rip();
    since_jump_ = goes_on_in_function ? 0 : kLongestEpilogue + 1;
  }
}

void Follower::storing(uintptr_t address, size_t size) {
  // What has changed unseen must not be put down to this store.
  for (uintptr_t at = round_down(address, kWord); at < address + size; at += kWord) {
    overwritten_[at / kWord % overwritten_.size()] = word_at(at);
    const auto holder = holders_by_hash_[hash_of(at)] != 0 ? holders_.find(at) : holders_.end();
    if (holder != holders_.end() && sample_at(word_at(at)) != &samples_[holder->sample])
      let_go(holder, holder->is_spill ? std::nullopt : std::optional(Loss::kUnknown), {});
  }
}

void Follower::note_registers(const x86::Registers& registers, x86::RegisterSet names) {
  in_registers_.clear();
  for (; names != 0; names &= names - 1) {
    if (const Sample* sample = sample_at(registers[static_cast<x86::Register>(std::countr_zero(names))]))
      in_registers_.push_back(static_cast<uint32_t>(sample - samples_.begin()));
  }
}

void Follower::note_gap() {
  ++gaps_;
  for (const uint32_t index : in_registers_) samples_[index].is_doubtful = true;
  in_registers_.clear();
}

void Follower::stored(uintptr_t address, size_t size, uintptr_t instruction, uintptr_t stack_pointer,
                      const CallStack& calls) {
  for (uintptr_t at = round_down(address, kWord); at < address + size; at += kWord) {
    Sample* now = sample_at(word_at(at));
    const auto holder = holders_by_hash_[hash_of(at)] != 0 ? holders_.find(at) : holders_.end();
    if (holder != holders_.end() && &samples_[holder->sample] != now) {
      const bool is_borrowed =
          holder->is_on_stack && (holder->is_spill || at < calls.newer_than(samples_[holder->sample].owner));
      let_go(holder, is_borrowed ? std::nullopt : std::optional(Loss::kOverwritten), calls.place(instruction));
    }
    const bool is_on_stack = at - (stack_pointer - kRedZone) < kUsualStack && !may_be_ours(pointer_at(at));
    // A vector that is a local variable has its end pointer on the stack.
    const uint64_t before = std::exchange(overwritten_[at / kWord % overwritten_.size()], 0);
    if (size <= 2 * kWord && before != 0 && before != word_at(at) && (!is_on_stack || is_vector_end(at, before)))
      note_change(at, before, word_at(at), calls.place(instruction));
    if (before == 0 && word_at(at) == 1 && !is_on_stack) remove(removals_.note_change(0, 1), calls.place(instruction));
    Holder* fresh = now != nullptr ? hold(at, *now, is_on_stack) : nullptr;
    if (fresh == nullptr || is_on_stack) continue;
    if (std::exchange(fresh->is_dead, false)) ++now->holders;
    fresh->store = {++stores_, calls.place(instruction)};
    if (at == removals_.recent_load()) removals_.note_filled();
  }
}

void Follower::forget_holders(uintptr_t begin, size_t size) {
  for (auto holder = holders_.lower_bound(begin); holder != holders_.end() && holder->address < begin + size;)
    holder = let_go(holder, Loss::kUnknown, {});
}

bool Follower::holds_pointers(uintptr_t begin, size_t size, bool looks_inside) {
  constexpr size_t kLongestLook = 4 * kKiB;
  if (const auto known = holders_.lower_bound(begin); known != holders_.end() && known->address < begin + size)
    return true;
  for (uintptr_t at = round_up(begin, kWord); looks_inside && at + kWord <= begin + std::min(size, kLongestLook);
       at += kWord) {
    if (sample_at(word_at(at)) != nullptr) return true;
  }
  return false;
}

void Follower::adopt(uintptr_t begin, size_t size) {
  for (uintptr_t at = round_up(begin, kWord); at + kWord <= begin + size; at += kWord) {
    if (Sample* sample = sample_at(word_at(at))) hold(at, *sample, false);
  }
}

void Follower::freeing(uintptr_t begin, size_t size, StackId site, const CallStack& calls) {
  adopt(begin, size);
  for (auto holder = holders_.lower_bound(begin); holder != holders_.end() && holder->address < begin + size;) {
    Sample& sample = samples_[holder->sample];
    const bool was_seen = sample_at(word_at(holder->address)) == &sample;
    sample.container = site;
    holder = let_go(holder, was_seen ? Loss::kContainerFreed : Loss::kUnknown, calls.place(0));
  }
}

void Follower::forget_dead_frames(uintptr_t stack_pointer) {
  for (auto holder = holders_.lower_bound(stack_pointer - kUsualStack / 8);
       holder != holders_.end() && holder->address < stack_pointer;)
    holder = holder->is_on_stack ? let_go(holder, std::nullopt, {}) : std::next(holder);
}

void Follower::forget_stack(uintptr_t stack_pointer) {
  for (auto holder = holders_.lower_bound(stack_pointer - kUsualStack);
       holder != holders_.end() && holder->address < stack_pointer + kUsualStack;) {
    Sample& sample = samples_[holder->sample];
    const bool is_gone =
        holder->is_on_stack && (holder->address < stack_pointer - kRedZone || !sys::is_readable(holder->address) ||
                                sample_at(word_at(holder->address)) != &sample);
    holder = is_gone ? let_go(holder, Loss::kUnknown, {}) : std::next(holder);
  }
}

bool Follower::poll() {
  const uintptr_t address = recent_[next_polled_++ % recent_.size()];
  const auto holder = address != 0 && (may_be_ours(pointer_at(address)) || is_in_a_module(address))
                          ? holders_.find(address)
                          : holders_.end();
  if (holder == holders_.end()) return false;
  const Sample& sample = samples_[holder->sample];
  if (sample_at(word_at(address)) == &sample) return false;
  const bool was_live = sample.begin != 0;
  let_go(holder, Loss::kUnknown, {});
  return was_live;
}

void Follower::pass_over_borrowed_copies() {
  for (Sample& sample : samples_) {
    if (ownership_.borrows(sample.lost_with) && ownership_.owns(sample.earlier.lost_with))
      sample.note(sample.earlier.loss, sample.earlier.place);
  }
}

void Follower::settle(bool has_searched) {
  needs_search_ = false;
  for (Sample& sample : samples_) {
    if (!std::exchange(sample.awaits_search, false)) continue;
    sample.is_doubtful = !has_searched;
    if (has_searched) sample.known_since = gaps_;
  }
}

}  // namespace stanch
