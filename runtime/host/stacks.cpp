// Calls by which the host runs on a stack of its own choosing.
#include "base/spare_stack.h"
#include "policies/leaks/roots.h"
#include "policies/proof/kernel_roots.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/thread_state.h"

namespace stanch {
namespace {

/// A thread's own record is at the top of its stack, but for the main thread's, which is far below.
bool is_on_this_stack(uintptr_t above_us) {
  const uintptr_t record = address_of(__builtin_thread_pointer());
  return record < current_stack_pointer() || above_us < record;
}

void note_stack(const stack_t& stack) {
  constexpr size_t kUsualStack = 8 * kMiB;
  if (may_be_ours(stack.ss_sp)) {
    mode_hooks.stop_trapping(stack.ss_sp, stack.ss_size);
    if (mode_hooks.tracks_objects && span_of(stack.ss_sp) != nullptr && !span_of(stack.ss_sp)->run.exempt)
      before_changing_pages(stack.ss_sp, stack.ss_size);
  } else if (address_of(stack.ss_sp) - current_stack_pointer() < kUsualStack &&
             is_on_this_stack(address_of(stack.ss_sp))) {
    leaks::note_nested_stacks();
  }
}

}  // namespace

STANCH_EXPORT int sigaltstack(const stack_t* stack, stack_t* previous) noexcept {
  for (const stack_t* each : {stack, static_cast<const stack_t*>(previous)})
    mode_hooks.stop_trapping(each, sizeof *each);
  if (stack != nullptr && sys::is_readable(address_of(stack))) {
    note_stack(*stack);
    this_thread.signal_stack = stack->ss_sp;
    proof::note_known_to_kernel(stack->ss_sp);
  }
  return next().sigaltstack(stack, previous);
}

STANCH_EXPORT int swapcontext(ucontext_t* from, const ucontext_t* to) noexcept {
  note_stack(to->uc_stack);
  return next().swapcontext(from, to);
}

}  // namespace stanch
