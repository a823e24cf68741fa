#include "runtime/faults/error_text.h"

#include "base/log.h"
#include "runtime/report/stack_text.h"
#include "runtime/report/suppressions.h"
#include "runtime/sites/stacks.h"

namespace stanch::errors {
namespace {

using Kind = Incident::Kind;
using Words = Text<128>;

/// Indexed by Family.
constexpr std::array kAllocators{"malloc", "new", "new[]"};
constexpr std::array kReleasers{"free", "delete", "delete[]"};

Suppressions::Kind suppressed_as(Kind kind) {
  if (kind == Kind::kUninitialisedRead) return Suppressions::kUninitialised;
  const bool is_free = kind == Kind::kDoubleFree || kind == Kind::kInvalidFree || kind == Kind::kMismatchedFree;
  return is_free ? Suppressions::kBadFree : Suppressions::kBadAccess;
}

}  // namespace

Words what_happened(const Incident& incident, bool survived) {
  const Words size = incident.size != 0 ? Words(" of size ", incident.size) : Words();
  switch (incident.kind) {
    case Kind::kInvalidWrite:
      return Words("Invalid write", size.view(), survived ? ", dropped" : "");
    case Kind::kInvalidRead:
      return Words("Invalid read", size.view(), survived ? ", given a value" : "");
    case Kind::kDamage:
      return Words("Invalid write", size.view(), ", found afterwards");
    case Kind::kDoubleFree:
      return Words("Invalid free(), a double free, ignored");
    case Kind::kInvalidFree:
      return Words("Invalid free(), ignored");
    case Kind::kMismatchedFree:
      return Words("Mismatched free() / delete / delete []: ", kReleasers[incident.size], " after ",
                   kAllocators[static_cast<size_t>(incident.object.family)]);
    case Kind::kEndlessLoop:
      return Words("Endless walk of a circular list, ended");
    case Kind::kUninitialisedRead:
      return Words("Uninitialised read", size.view());
  }
  return {};
}

Words whereabouts(const Incident& incident) {
  const Incident::Object& object = incident.object;
  const uintptr_t address = incident.address;
  Words text("0x", Hex{address});
  if (incident.kind == Kind::kEndlessLoop) return text << " is the link that was read as its end";
  if (object.begin == 0) {
    const bool is_access = incident.kind == Kind::kInvalidRead || incident.kind == Kind::kInvalidWrite;
    if (!is_access)
      return text << (incident.kind == Kind::kDoubleFree ? " is already free" : " is not the start of a live block");
    return text << (address < kNearNull         ? " is null, or near it"
                    : sys::is_readable(address) ? " is read-only, or at the end of a mapping"
                                                : " is not mapped, or is protected");
  }
  if (address < object.begin) {
    text << " is " << object.begin - address << " bytes before";
  } else if (address - object.begin >= object.size) {
    text << " is " << address - object.begin - object.size << " bytes after";
  } else {
    text << " is " << address - object.begin << " bytes inside";
  }
  return text << " a block of size " << object.size << (object.is_freed ? " free'd" : " alloc'd");
}

Line one_line(const Incident& incident, StackId stack, bool survived) {
  Line line(what_happened(incident, survived).view(), ": ", whereabouts(incident).view());
  for (const auto& [label, id] : {std::pair{"; at ", stack},
                                  {"; allocated at ", incident.object.allocated},
                                  {"; freed at ", incident.object.freed}}) {
    const std::span<const CodeAddress> frames = stacks.frames(id);
    if (!frames.empty())
      line << label << brief_stack(frames.first(std::min<size_t>(frames.size(), id == stack ? 8 : 4))).view();
  }
  return line;
}

bool log_in_full(const Incident& incident, StackId stack, bool survived, int process_id) {
  const Incident::Object& object = incident.object;
  Symbols symbols;
  for (const StackId id : {stack, object.allocated, object.freed}) symbols.want(stacks.frames(id));
  symbols.resolve();
  // The write that did damage is unknown, so it goes by the block's stack.
  if (suppressions->covers(suppressed_as(incident.kind),
                           stacks.frames(incident.kind == Kind::kDamage ? object.allocated : stack), symbols))
    return false;

  Passage text(process_id);
  text.line(what_happened(incident, survived).view());
  text.stack(stacks.frames(stack), symbols);
  text.line(" Address ", whereabouts(incident).view());
  if (object.is_freed) {
    text.stack(stacks.frames(object.freed), symbols);
    text.line(" Block was alloc'd at");
  }
  text.stack(stacks.frames(object.allocated), symbols);
  text.line();
  log::write_passage(text.view());
  return true;
}

}  // namespace stanch::errors
