#include "policies/scan/marker.h"

namespace stanch::scan {
namespace {

uintptr_t word_at(const Object& object, size_t offset) {
  uintptr_t word = 0;
  if (offset + sizeof word <= object.size) std::memcpy(&word, object.contents + offset, sizeof word);
  return word;
}

/// A virtual table is in a loaded file, and the offset to the top of its object comes two words before it.
bool is_virtual_table(uintptr_t address, size_t offset_in_object) {
  return address >= kNearNull && address % 8 == 0 && !may_be_ours(pointer_at(address)) &&
         sys::is_readable(address - 16) && *reinterpret_cast<const uintptr_t*>(address - 16) == -offset_in_object;
}

}  // namespace

/// The common reasons for a program to keep only a pointer into an object.
bool Marker::counts_as_start(const Object& object, uintptr_t pointer) const {
  const size_t offset = pointer - address_of(object.begin);
  if (offset == 0 || (hooks_.is_held_inside != nullptr && hooks_.is_held_inside(object))) return true;
  if (offset % sizeof(void*) != 0) return false;
  Objects::prefetch(object);
  const size_t rest = object.size - offset;
  const uintptr_t before = word_at(object, offset - sizeof(void*));
  // A length or an array's count. Where the size is a size class, it may be up to a quarter more than was asked for.
  const bool is_count =
      before != 0 && before <= rest && (object.tracked ? rest % before == 0 : rest % before <= rest / 4 + 16);
  if (offset == sizeof(void*) && is_count) return true;
  constexpr size_t kOldStringHeader = 24;
  if (offset == kOldStringHeader && word_at(object, 8) + 1 == rest && word_at(object, 0) < rest) return true;
  return is_virtual_table(word_at(object, offset), offset);
}

void Marker::follow(const std::byte* words, size_t size, Reach best) {
  for (size_t offset = 0; offset + sizeof(void*) <= size; offset += sizeof(void*)) {
    uintptr_t pointer = 0;
    std::memcpy(&pointer, words + offset, sizeof pointer);
    if (!may_be_ours(pointer_at(pointer))) continue;
    const Object object = Objects::find(pointer);
    if (!object || *object.reach >= best || object.begin == leader_) continue;
    const Reach reach = best == Reach::kReachable && !counts_as_start(object, pointer) ? Reach::kPossiblyLost : best;
    if (reach <= *object.reach) continue;
    *object.reach = reach;
    // An earlier leader has marked its followers already.
    if (object.begin > leader_) pending_.push_back(pointer);
  }
}

void Marker::drain() {
  while (!pending_.empty()) {
    const Object object = Objects::find(pending_.pop_back());
    Objects::prefetch(object);
    follow(object.contents, object.size, *object.reach);
  }
}

bool Marker::run(const Objects& objects, std::span<const Extent> roots, bool roots_are_complete) {
  for (const Extent root : roots) {
    follow(pointer_at(root.begin), root.end - root.begin, Reach::kReachable);
    drain();
  }
  objects.for_each([&](const Object& object) {
    if (*object.reach != Reach::kLost) return;
    if (!roots_are_complete) {
      *object.reach = Reach::kPossiblyLost;
      return;
    }
    leader_ = object.begin;
    Objects::prefetch(object);
    follow(object.contents, object.size, Reach::kIndirectlyLost);
    drain();
  });
  return !pending_.failed();
}

}  // namespace stanch::scan
