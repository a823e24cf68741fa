// CPython 3.9 to 3.14. Its public calls for frames allocate, so the stack is read from its structures.
#include "runtime/scripts/interpreter.h"
#include "runtime/scripts/scripts.h"

namespace stanch::scripts {
namespace python {
namespace {

using Object = const std::byte*;
constexpr size_t kAbsent = SIZE_MAX;

/// The offsets of fields.
struct Layout {
  size_t current_frame, previous, code, position, owner, name, file, instructions, ascii_letters;
};
/// For 3.9 to 3.12. Later versions publish theirs in _Py_DebugOffsets, and their rows say where.
constexpr uint64_t kOldestMinor = 9;
constexpr std::array<Layout, 6> kLayouts{{{24, 24, 32, 104, kAbsent, 112, 104, kAbsent, 48},
                                          {24, 24, 32, 96, kAbsent, 112, 104, kAbsent, 48},
                                          {8, 48, 32, 56, 69, 128, 112, 184, 48},
                                          {0, 8, 0, 56, 70, 128, 112, 192, 40},
                                          {184, 232, 240, 248, 264, 296, 280, 344, 560},
                                          {208, 256, 264, 272, 288, 336, 320, 384, 640}}};
constexpr size_t kCFrameInThread = 56;  ///< In 3.11 and 3.12, which keep the current frame there.
constexpr size_t kIsFreeThreaded = 16;
constexpr size_t kTypeInObject = 8;
constexpr uint8_t kFirstOwnerOfShims = 3;

struct Allocator {
  void* context;
  void* (*allocate)(void* context, size_t size);
  void* (*allocate_zeroed)(void* context, size_t count, size_t size);
  void* (*reallocate)(void* context, void* object, size_t size);
  void (*free)(void* context, void* object);
};
enum Domain : uint8_t { kRaw, kMemory, kObjects };
/// Larger objects come from malloc, and are sampled there.
constexpr size_t kLargestInArena = 512;

struct {
  uint64_t minor;
  Layout layout;
  int (*is_initialised)();
  int (*holds_lock)();
  Object (*this_thread)();
  Object (*newest_interpreter)();
  Object (*main_interpreter)();
  int (*line_at)(Object code, int offset);
  void (*get_allocator)(int domain, Allocator* allocator);
  void (*set_allocator)(int domain, const Allocator* allocator);
  Object code_type, string_type, bytes_type;
  Allocator original;
} constinit api{};

template <class T = Object>
T field(Object object, size_t offset) {
  T value;
  std::memcpy(&value, object + offset, sizeof(T));
  return value;
}

Interpreter::Finding find_in(const ElfImage& image) {
  using enum Interpreter::Finding;
  const char* (*version_text)() = nullptr;
  if (!bind(image, "Py_GetVersion", version_text)) return kAbsent;
  // From 3.11 on there is a constant, and the function may be what is allocating.
  const unsigned long* number = nullptr;
  std::string_view text = bind(image, "Py_Version", number) ? "" : version_text();
  const uint64_t major = number != nullptr ? *number >> 24 : leading_number(take_until(text, '.')).value_or(0);
  api.minor = number != nullptr ? *number >> 16 & 0xff : leading_number(text).value_or(0);
  // Up to 3.12, a build that traces references has a longer header on each object.
  const bool is_known =
      major == 3 && api.minor - kOldestMinor < kLayouts.size() &&
      (api.minor >= 13 || image.find_symbol("_Py_ForgetReference") == nullptr) &&
      bind(image, "Py_IsInitialized", api.is_initialised) && bind(image, "PyGILState_Check", api.holds_lock) &&
      bind(image, "PyGILState_GetThisThreadState", api.this_thread) &&
      bind(image, "PyInterpreterState_Head", api.newest_interpreter) &&
      bind(image, "PyInterpreterState_Main", api.main_interpreter) && bind(image, "PyCode_Addr2Line", api.line_at) &&
      bind(image, "PyMem_GetAllocator", api.get_allocator) && bind(image, "PyMem_SetAllocator", api.set_allocator) &&
      bind(image, "PyCode_Type", api.code_type) && bind(image, "PyUnicode_Type", api.string_type) &&
      bind(image, "PyBytes_Type", api.bytes_type);
  if (!is_known) return kUnknownBuild;
  api.layout = kLayouts[api.minor - kOldestMinor];
  if (api.minor < 13) return kFound;

  Object published = nullptr;
  if (!bind(image, "_PyRuntime", published) || std::memcmp(published, "xdebugpy", 8) != 0 ||
      field<size_t>(published, kIsFreeThreaded) != 0)
    return kUnknownBuild;
  auto offsets = std::bit_cast<std::array<size_t, sizeof(Layout) / sizeof(size_t)>>(api.layout);
  for (size_t& each : offsets) each = field<size_t>(published, each);
  api.layout = std::bit_cast<Layout>(offsets);
  return kFound;
}

// ---- The stack

/// As UTF-8, in `storage` unless it is ASCII. In a file's name, a lone surrogate stands for one byte.
std::string_view text_of(Object string, ScriptStack::Name& storage) {
  constexpr uint32_t kCompact = 1 << 5;
  constexpr uint32_t kAscii = 1 << 6;
  const auto state = field<uint32_t>(string, 32);
  const size_t length = std::min(field<size_t>(string, 16), sizeof storage - 16);
  const Object letters = string + api.layout.ascii_letters;
  if ((state & kCompact) == 0) return "?";
  if ((state & kAscii) != 0) return {reinterpret_cast<const char*>(letters), length};
  const size_t width = state >> 2 & 7;
  for (size_t index = 0; index < length; ++index) {
    uint32_t letter = 0;
    std::memcpy(&letter, letters + (api.minor < 12 ? 24 : 16) + index * width, std::min(width, sizeof letter));
    const int more = letter < 0x80 || letter >> 7 == 0xdc80 >> 7 ? 0 : letter < 0x800 ? 1 : letter < 0x10000 ? 2 : 3;
    storage << static_cast<char>(more == 0 ? letter : 0xff80 >> more | letter >> 6 * more);
    for (int each = more; each-- > 0;) storage << static_cast<char>(0x80 | (letter >> 6 * each & 0x3f));
  }
  return storage.view();
}

int line_of(Object frame, Object code) {
  const Layout& layout = api.layout;
  if (api.minor >= 11)
    return api.line_at(code, static_cast<int>(field(frame, layout.position) - (code + layout.instructions)));
  return api.line_at(code, field<int>(frame, layout.position) * (api.minor == 10 ? 2 : 1));
}

/// A thread's own frames hold still while it allocates, even if it has let go of the interpreter's lock.
void read_stack(ScriptStack& stack) {
  const Layout& layout = api.layout;
  Object holder = api.this_thread();
  if (holder != nullptr && (api.minor == 11 || api.minor == 12)) holder = field(holder, kCFrameInThread);
  Object frame = holder != nullptr ? field(holder, layout.current_frame) : nullptr;
  for (size_t depth = 0; frame != nullptr && depth < ScriptStack::kDeepestRead && !stack.is_full();
       ++depth, frame = field(frame, layout.previous)) {
    if (layout.owner != kAbsent && field<uint8_t>(frame, layout.owner) >= kFirstOwnerOfShims) continue;
    const Object code = pointer_at(field<uintptr_t>(frame, layout.code) & ~uintptr_t{7});  // 3.14 tags it.
    // The program may have its own copy of the type, so the type's name tells.
    constexpr size_t kNameInType = 24;
    const Object type = code != nullptr ? field(code, kTypeInObject) : nullptr;
    if (type == nullptr || field(type, kNameInType) != field(api.code_type, kNameInType)) continue;
    ScriptStack::Name file_storage;
    ScriptStack::Name name_storage;
    const std::string_view file = text_of(field(code, layout.file), file_storage);
    const bool is_library = contains_any(file, {"-packages/", "/lib/python3", "/lib64/python3", "<frozen "});
    if (const int line = stack.wants(is_library) ? line_of(frame, code) : 0; line > 0)
      stack.add({text_of(field(code, layout.name), name_storage), file, static_cast<uint64_t>(line), is_library});
  }
}

// ---- The objects in its arenas. The interpreter's lock guards these.
//
// CPython keeps dead dictionaries, lists, tuples and floats on lists of its own. So a leak often gets its objects from
// there, and the allocator sees only the innocent line that made them first. The newest sample of such a kind is
// therefore looked at in every allocation, and a few older ones at each sample. One that is seen dead loses its line.

struct Suspect {
  const void* object = nullptr;
  const uint64_t* references = nullptr;
};
constexpr uint64_t kAlive = 1;
constexpr uint64_t kDead = 0;

struct {
  const uint64_t* watched = &kAlive;
  const void* newborn = nullptr;  ///< The last sample, until it has been filled in and its kind is known.
  size_t newborn_size = 0;
  Domain newborn_domain{};
  std::array<Suspect, 16> suspects{};  ///< The newest first.
} constinit probation;

/// A dead object's count is 0, or from 3.14 on a link to the next.
bool is_dead(const uint64_t* references) { return *references - 1 >= INT32_MAX; }

/// The count of references of a block that CPython may recycle, or null. It has two words before it if it is collected.
const uint64_t* references_if_recyclable(const void* block, size_t size, Domain domain) {
  constexpr size_t kFloatSize = 24;
  const size_t keys_size = api.minor < 11 ? 168 : 120;
  const auto* words = static_cast<const uint64_t*>(block);
  if (domain == kMemory || size < kFloatSize) return size == keys_size && api.minor >= 13 ? words : nullptr;
  const Object type = pointer_at(words[1]);
  if (type == api.string_type || type == api.bytes_type) return nullptr;
  if (size == kFloatSize || image_holding(words[1])) return words;
  if (size >= 4 * sizeof *words && is_dead(words) && image_holding(words[3])) return words + 2;
  return size == keys_size && words[0] <= 1 ? words : nullptr;
}

void mark(const void* object, Sample::Kind kind) {
  if (Sample* sample = samples.find(object)) std::atomic_ref(sample->kind).store(kind, std::memory_order_relaxed);
}

[[gnu::noinline]] void review_suspects() {
  auto& suspects = probation.suspects;
  const void* newborn = std::exchange(probation.newborn, nullptr);
  if (const uint64_t* references =
          newborn != nullptr ? references_if_recyclable(newborn, probation.newborn_size, probation.newborn_domain)
                             : nullptr) {
    mark(newborn, Sample::Kind::kRecyclable);
    std::shift_right(suspects.begin(), suspects.end(), 1);
    suspects[0] = {newborn, references};
  }
  probation.watched = &kAlive;
  for (size_t index = suspects.size(); index-- > 0;) {
    Suspect& each = suspects[index];
    if (each.object != nullptr && is_dead(each.references))
      mark(std::exchange(each.object, nullptr), Sample::Kind::kRecycled);
    if (each.object != nullptr) probation.watched = each.references;
  }
}

[[gnu::noinline]] void* after_allocating(void* object, size_t size, Domain domain) {
  const bool is_sample = sample_object(object, size, round_up(size, 16));
  // A second interpreter has a lock of its own, so it could free a suspect while this thread looks at it.
  if (api.newest_interpreter() != api.main_interpreter()) return probation = {}, object;
  if (!is_sample) return object;
  probation.watched = &kDead;
  probation.newborn = object;
  probation.newborn_size = size;
  probation.newborn_domain = domain;
  return object;
}

[[gnu::noinline]] void before_freeing_sample(const void* object) {
  if (probation.newborn == object) probation.newborn = nullptr;
  for (Suspect& each : probation.suspects) each.object = each.object != object ? each.object : nullptr;
  probation.watched = &kDead;
  forget(object);
}

[[gnu::noinline]] void* grow_sample(void* context, void* object, size_t size) {
  void* grown = api.original.reallocate(context, object, size);
  if (grown != object) before_freeing_sample(object);
  return grown;
}

bool is_due(size_t size) {
  if (is_dead(probation.watched)) [[unlikely]] {
    review_suspects();
  }
  return size - 1 < kLargestInArena && counts_down(size);
}

template <Domain Kind>
constexpr Allocator kWrapper{nullptr,
                             [](void* context, size_t size) {
                               if (!is_due(size)) return api.original.allocate(context, size);
                               return after_allocating(api.original.allocate(context, size), size, Kind);
                             },
                             [](void* context, size_t count, size_t size) {
                               if (!is_due(count * size)) return api.original.allocate_zeroed(context, count, size);
                               return after_allocating(api.original.allocate_zeroed(context, count, size), count * size,
                                                       Kind);
                             },
                             [](void* context, void* object, size_t size) {
                               // A large one is sampled by realloc, which may leave it where it is.
                               if (size <= kLargestInArena && samples.may_hold(object)) before_freeing_sample(object);
                               if (size > kLargestInArena && samples.may_hold(object))
                                 return grow_sample(context, object, size);
                               if (!is_due(size)) return api.original.reallocate(context, object, size);
                               return after_allocating(api.original.reallocate(context, object, size), size, Kind);
                             },
                             [](void* context, void* object) {
                               if (samples.may_hold(object)) [[unlikely]] {
                                 before_freeing_sample(object);
                               }
                               api.original.free(context, object);
                             }};

/// It wraps only pymalloc itself, which has no context. With PYTHONMALLOC=malloc there are no arenas.
void attend(bool follows_objects) {
  if (!follows_objects || api.is_initialised() == 0 || api.this_thread() == nullptr || api.holds_lock() == 0) return;
  std::array<Allocator, 3> present{};
  for (const Domain domain : {kRaw, kMemory, kObjects}) api.get_allocator(domain, &present[domain]);
  const Allocator& objects = present[kObjects];
  if (objects.context != nullptr || present[kMemory].context != nullptr || objects.allocate == present[kRaw].allocate ||
      objects.allocate != present[kMemory].allocate)
    return;
  api.original = objects;
  probation = {};
  api.set_allocator(kMemory, &kWrapper<kMemory>);
  api.set_allocator(kObjects, &kWrapper<kObjects>);
}

}  // namespace
}  // namespace python

constinit const Interpreter kPython{"Python",           "CPython 3.9 to 3.14, with the global interpreter lock",
                                    python::find_in,    python::attend,
                                    python::read_stack, [] { return python::api.is_initialised() == 0; }};

}  // namespace stanch::scripts
