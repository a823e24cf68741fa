#include "runtime/development/modes/check.h"

#include "base/log.h"
#include "base/options.h"
#include "runtime/errors/error_text.h"
#include "runtime/errors/errors.h"
#include "runtime/guard/guard.h"
#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"
#include "runtime/stacks/suppressions.h"

namespace stanch::check {
namespace {

using Kind = Incident::Kind;

Suppressions::Kind suppressed_as(Kind kind) {
  if (kind == Kind::kUninitialisedRead) return Suppressions::kUninitialised;
  if (kind == Kind::kOverlap) return Suppressions::kOverlap;
  const bool is_free = kind == Kind::kDoubleFree || kind == Kind::kInvalidFree || kind == Kind::kMismatchedFree;
  return is_free ? Suppressions::kBadFree : Suppressions::kBadAccess;
}

bool log_in_full(const Incident& incident, StackId stack, bool survived, int process_id) {
  const Incident::Object& object = incident.object;
  Symbols symbols;
  for (const StackId id : {stack, object.allocated, object.freed}) symbols.want(stacks.frames(id));
  symbols.resolve();
  // The write that did damage is unknown, so it goes by the block's stack.
  const std::span<const CodeAddress> blamed = stacks.frames(incident.kind == Kind::kDamage ? object.allocated : stack);
  if (suppressions->covers(suppressed_as(incident.kind), blamed, symbols, incident.call != nullptr)) return false;

  Passage text(process_id);
  text.name_command();
  text.line(errors::what_happened(incident, survived).view());
  text.stack(stacks.frames(stack), symbols);
  text.line(" Address ", errors::whereabouts(incident).view());
  if (object.is_freed) {
    text.stack(stacks.frames(object.freed), symbols);
    text.line(" Block was alloc'd at");
  }
  text.stack(stacks.frames(object.allocated), symbols);
  text.line();
  if (options.generates_suppressions)
    text.append_unmarked(Suppressions::block_for(suppressed_as(incident.kind), incident.size, blamed, symbols,
                                                 incident.call != nullptr));
  log::write_passage(text.view());
  return true;
}

}  // namespace

void start() {
  heap_range.screened = SIZE_MAX;  // So that a free of any wild pointer comes to us.
  errors::log_in_full = log_in_full;
  guard::prepare_for_every_object();
}

}  // namespace stanch::check
