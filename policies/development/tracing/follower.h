// Follows the pointers to sampled objects while their thread is stepped, as LeakPoint does for every object.
//
// Pointers are known by their value, so nothing is tainted. Each sample keeps the last thing that happened to one: if
// the final scan finds it lost, that is where. A callee's own copies are put down to the call that passed them in.
// tracked_mutex guards a Follower.
#pragma once

#include <boost/intrusive/set.hpp>

#include "base/trace_format.h"
#include "base/vector.h"
#include "policies/development/tracing/call_stack.h"
#include "policies/development/tracing/ownership.h"
#include "policies/development/tracing/removals.h"
#include "policies/development/tracing/sample.h"
#include "policies/tracked/slab.h"
#include "policies/x86/instruction.h"

namespace stanch {

class Follower {
 public:
  /// The number of the sample that was added, which is not 0; or 0.
  uint32_t add(uintptr_t begin, size_t size, StackId site, const CallStack& calls);
  /// The live sample that `pointer` points into, or null.
  Sample* sample_at(uintptr_t pointer);
  std::span<Sample> samples() { return samples_; }

  // The thread's instructions. Before each one that is stepped, then for its stores, and after it.

  void before(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls);
  void storing(uintptr_t address, size_t size);
  /// `instruction` is anywhere in the store. The bytes have been written.
  void stored(uintptr_t address, size_t size, uintptr_t instruction, uintptr_t stack_pointer, const CallStack& calls);
  void after(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls);

  /// A sample is being freed, by a thread that has been stepped up to the call.
  void note_freed(const Sample& sample) { ownership_.note_freed_through(sample.loaded_from); }
  /// Call at the end. If a sample's last pointer was only a borrowed copy, the loss of the owner's pointer is reported
  /// instead.
  void pass_over_borrowed_copies();

  /// An object of `site` is being freed by the call that has just been made.
  void freeing(uintptr_t begin, size_t size, StackId site, const CallStack& calls);
  /// Whether the object holds a pointer to a sample. Unless it `looks_inside`, only the pointers that are known count.
  bool holds_pointers(uintptr_t begin, size_t size, bool looks_inside);
  /// The same object is being freed, and there is no time to find out from where.
  void forget_holders(uintptr_t begin, size_t size);
  /// Takes note of the pointers in a range, for which nothing was seen to be stored.
  void adopt(uintptr_t begin, size_t size);

  /// The thread goes on by itself with these registers.
  void note_registers(const x86::Registers& registers, x86::RegisterSet names);
  /// Code has run unseen since, and may have done anything with what they held.
  void note_gap();
  /// Forgets the holders on this thread's stack, which may have come and gone since.
  void forget_stack(uintptr_t stack_pointer);
  /// Forgets the holders below `stack_pointer`. The loader's lazy resolver leaves some, since it jumps and never
  /// returns.
  void forget_dead_frames(uintptr_t stack_pointer);
  /// Whether a sample's last known holder has gone, after a gap in which others may have been made. The caller should
  /// then adopt() all memory, and settle().
  [[nodiscard]] bool needs_search() const { return needs_search_; }
  void settle(bool has_searched);

  /// Looks at one holder. Returns true if it has changed unseen.
  bool poll();
  /// The newest holders that are not on a stack.
  [[nodiscard]] std::span<const uintptr_t> recent_holders() const { return recent_; }

  [[nodiscard]] std::span<const StackId> recent_sites() const { return recent_sites_; }

  [[nodiscard]] bool is_waiting_for(StackId site) const {
    return std::ranges::find(recent_sites_, site) != recent_sites_.end();
  }

  /// Calls `visit(sample, address)` for each holder that still points to its sample.
  template <class Visit>
  void for_each_holder(Visit visit) {
    for (const Holder& holder : holders_) {
      if (!holder.is_on_stack && !holder.is_dead &&
          (may_be_ours(pointer_at(holder.address)) || sys::is_readable(holder.address)) &&
          sample_at(word_at(holder.address)) == &samples_[holder.sample])
        visit(samples_[holder.sample], holder.address);
    }
  }

  /// The store that put a pointer to a sample at `address`, if it was seen. Later ones have a greater `order`.
  struct Store {
    uint64_t order = 0;
    Place place;
  };
  [[nodiscard]] const Store* store_at(uintptr_t address) const;

 private:
  struct Holder : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
    uintptr_t address = 0;
    uint32_t sample = 0;
    bool is_on_stack = false;
    bool is_spill = false;  ///< A register that a callee saves.
    bool is_dead = false;   ///< A slot that its container no longer counts.
    Store store;

    [[nodiscard]] bool counts() const { return !is_spill && !is_dead; }
  };
  struct Address {
    using type = uintptr_t;
    type operator()(const Holder& holder) const { return holder.address; }
  };
  using Holders = boost::intrusive::set<Holder, boost::intrusive::key_of_value<Address>>;

  static uintptr_t word_at(uintptr_t address);
  Holder* holder_at(uintptr_t address);
  Holder* hold(uintptr_t address, Sample& sample, bool is_on_stack);
  void note_load(const x86::Instruction& instruction, const x86::Registers& registers, const CallStack& calls);
  void note_change(uintptr_t address, uint64_t before, uint64_t after, const Place& place);
  /// The slot, which may be 0, has left its container.
  void remove(uintptr_t slot, const Place& place);
  void note_return(const x86::Instruction& instruction, const x86::Registers& registers, CallStack& calls);
  void note_branch(const x86::Registers& registers, CallStack::Call& call);
  /// Forgets a word that held a pointer. If there is a `loss`, that becomes the sample's last event.
  Holders::iterator let_go(const Holders::iterator& holder, std::optional<trace::Loss> loss, const Place& place);
  void use(x86::RegisterSet names, const x86::Instruction& instruction, const x86::Registers& registers,
           const CallStack& calls);
  void leave_frame(const Place& place, uintptr_t stack_pointer, const CallStack& calls);
  void abandon_frames(uintptr_t stack_pointer, CallStack& calls);

  Vector<Sample> samples_;
  Holders holders_;
  /// A filter by address, which shows that most stores overwrite no holder.
  std::array<uint16_t, 4096> holders_by_hash_{};
  std::array<uintptr_t, 4> recent_{};
  std::array<StackId, 4> recent_sites_{};
  size_t next_recent_ = 0;
  size_t next_polled_ = 0;
  BoundedVector<uint32_t, x86::kRegisterCount> in_registers_;
  uint64_t gaps_ = 0;
  Removals removals_;
  Ownership ownership_;
  std::array<uint64_t, 8> overwritten_{};  ///< The words that the store under way is replacing.
  uint64_t stores_ = 0;
  bool needs_search_ = false;

  bool is_pushing_ = false;
  bool has_set_result_ = false;  ///< This frame has written rax, and not read it since.
  uintptr_t last_jump_ = 0;      ///< The return statement, if a return comes soon.
  unsigned since_jump_ = 0;
};

}  // namespace stanch
