#include "runtime/errors/error_text.h"

#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"

namespace stanch::errors {
namespace {

using Kind = Incident::Kind;
using Words = Text<128>;

/// Indexed by Family.
constexpr std::array kAllocators{"malloc", "new", "new[]"};
constexpr std::array kReleasers{"free", "delete", "delete[]"};

}  // namespace

Words what_happened(const Incident& incident, bool survived) {
  const Words size = incident.size != 0 ? Words(" of size ", incident.size) : Words();
  if (incident.call != nullptr && incident.kind != Kind::kOverlap) {
    const char* what = incident.kind == Kind::kInvalidWrite  ? "Invalid write"
                       : incident.kind == Kind::kInvalidRead ? "Invalid read"
                                                             : "Uninitialised read";
    return Words(what, size.view(), " in ", incident.call, "()");
  }
  switch (incident.kind) {
    case Kind::kOverlap:
      return Words("Source and destination overlap in ", incident.call, "()", size.view());
    case Kind::kInvalidWrite:
      return Words("Invalid write", size.view(), incident.has_landed ? ", let through" : survived ? ", dropped" : "");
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
  if (incident.kind == Kind::kOverlap && object.begin == 0) return text << " is in both";
  if (object.home == Incident::Object::Home::kFrame) return text << " is past the local variables of the frame";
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
  if (object.home == Incident::Object::Home::kGlobal) return text << " a global of size " << object.size;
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

}  // namespace stanch::errors
