#include "policies/leaks/marker.h"
#include "policies/tracked/traced_space.h"

namespace stanch::leaks {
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
      before != 0 && before <= rest && (object.record != nullptr ? rest % before == 0 : rest % before <= rest / 4 + 16);
  if (offset == sizeof(void*) && is_count) return true;
  constexpr size_t kOldStringHeader = 24;
  if (offset == kOldStringHeader && word_at(object, 8) + 1 == rest && word_at(object, 0) < rest) return true;
  return is_virtual_table(word_at(object, offset), offset);
}

void Marker::follow(uintptr_t address, const std::byte* words, size_t size, Reach best) {
  for (size_t offset = 0; offset + sizeof(void*) <= size; offset += sizeof(void*)) {
    uintptr_t pointer = 0;
    std::memcpy(&pointer, words + offset, sizeof pointer);
    if (!may_be_ours(pointer_at(pointer)) && !Pieces::any) continue;
    const Object object = Objects::find(pointer);
    if (object.reach == nullptr || *object.reach >= best || object.begin == leader_) continue;
    const Reach reach = best == Reach::kReachable && !counts_as_start(object, pointer) ? Reach::kPossiblyLost : best;
    if (reach <= *object.reach) continue;
    *object.reach = reach;
    if (object.record != nullptr && hooks_.notes_holders) object.record->note = address + offset;
    pending_.push_back(pointer);
  }
}

/// What a declared object points to is reachable only if that object is.
void Marker::follow_around_pieces(uintptr_t address, const std::byte* words, size_t size, Reach best) {
  for (uintptr_t at = address; at < address + size;) {
    const Piece* piece = Pieces::any ? pieces->first_in(at, address + size) : nullptr;
    follow(at, words + (at - address), std::max(at, piece != nullptr ? piece->begin : address + size) - at, best);
    at = piece != nullptr ? round_up(piece->end(), sizeof(void*)) : address + size;
  }
}

void Marker::follow(const Object& object, Reach best) {
  Objects::prefetch(object);
  object.tracked ? follow_around_pieces(address_of(object.begin), object.contents, object.size, best)
                 : follow(address_of(object.begin), object.contents, object.size, best);
}

void Marker::drain() {
  for (size_t next = 0; next < pending_.size(); ++next) {  // NOLINT(modernize-loop-convert): it grows.
    const Object object = Objects::find(pending_[next]);
    if (object.reach != nullptr) follow(object, *object.reach);
  }
  pending_.clear();
}

bool Marker::run(const Objects& objects, std::span<const Extent> roots, bool roots_are_complete) {
  for (const Extent root : roots) {
    // On a stack, the outer frames own what the inner ones only borrow.
    for (uintptr_t at = root.end; hooks_.notes_holders && root.is_stack && at > root.begin; at -= sizeof(void*)) {
      follow(at - sizeof(void*), pointer_at(at - sizeof(void*)), sizeof(void*), Reach::kReachable);
      drain();
    }
    follow_around_pieces(root.begin, pointer_at(root.begin), root.end - root.begin, Reach::kReachable);
    // The program's globals come first, and a chain from one says more than a leftover on a stack.
    drain();
  }
  // Nothing may point to a pool's block but the pointers to what is declared in it.
  for (const Piece* piece = Pieces::any ? pieces->first_in(0, UINTPTR_MAX) : nullptr; piece != nullptr;) {
    const Tracked block = Tracked::at(pointer_at(piece->begin));
    if (block.is_live())
      follow_around_pieces(address_of(block.begin()), traced_space.contents(address_of(block.begin())),
                           block.record->size, Reach::kReachable);
    piece =
        pieces->first_in(block.is_live() ? std::max(address_of(block.end()), piece->end()) : piece->end(), UINTPTR_MAX);
  }
  drain();
  objects.for_each([&](const Object& object) {
    if (*object.reach != Reach::kLost) return;
    if (!roots_are_complete) {
      *object.reach = Reach::kPossiblyLost;
      return;
    }
    leader_ = object.begin;
    follow(object, Reach::kIndirectlyLost);
    drain();
  });
  return !pending_.failed();
}

}  // namespace stanch::leaks
