// Ruby 3, through the calls that it has for profilers.
#include "runtime/scripts/interpreter.h"
#include "runtime/scripts/scripts.h"

namespace stanch::scripts {
namespace ruby {
namespace {

using Value = uintptr_t;
using Hook = void (*)(Value data, void* event);

constexpr uint32_t kNewObjectEvent = 0x100000;
constexpr int kHookTakesRawEvent = 0x1 | 0x4;
constexpr size_t kSmallestSlot = 40;

struct {
  int (*is_rubys_thread)();
  int (*holds_lock)();
  int (*is_collecting)();
  size_t (*collections)();
  int (*current_line)();
  int (*read_frames)(int start, int limit, Value* frames, int* lines);
  Value (*path_of)(Value frame);
  Value (*label_of)(Value frame);
  const char* (*letters_of)(volatile Value* string);
  int (*postpone)(unsigned flags, void (*job)(void*), void* argument);
  void (*at_exit)(void (*hook)(void*));
  void (*add_hook)(Hook hook, uint32_t events, Value data, int flags);
  int (*remove_hook)(Hook hook);
  Value (*object_of)(void* event);
  size_t (*slot_size)(Value object);  ///< From 3.2 on.
  const Value* ractor_class;          ///< 0 until the virtual machine exists.
  void* const* only_ractor;           ///< Up to 3.2. It holds null once there is a second.
} constinit api{};

enum class Phase : uint8_t { kUnready, kReadable, kFollowing, kDoneFollowing, kEnded };
constinit std::atomic<Phase> phase{Phase::kUnready};

Interpreter::Finding find_in(const ElfImage& image) {
  using enum Interpreter::Finding;
  const int* version = nullptr;
  // A program that links the library may have a copy of its constants, but not of its functions.
  if (!bind(image, "ruby_native_thread_p", api.is_rubys_thread) || !bind(image, "ruby_api_version", version))
    return kAbsent;
  bind(image, "rb_gc_obj_slot_size", api.slot_size);
  bind(image, "ruby_single_main_ractor", api.only_ractor);
  const bool is_known =
      *version == 3 && bind(image, "ruby_thread_has_gvl_p", api.holds_lock) &&
      bind(image, "rb_during_gc", api.is_collecting) && bind(image, "rb_gc_count", api.collections) &&
      bind(image, "rb_sourceline", api.current_line) && bind(image, "rb_profile_frames", api.read_frames) &&
      bind(image, "rb_profile_frame_path", api.path_of) && bind(image, "rb_profile_frame_label", api.label_of) &&
      bind(image, "rb_string_value_ptr", api.letters_of) &&
      bind(image, "rb_postponed_job_register_one", api.postpone) && bind(image, "ruby_vm_at_exit", api.at_exit) &&
      bind(image, "rb_add_event_hook2", api.add_hook) && bind(image, "rb_remove_event_hook", api.remove_hook) &&
      bind(image, "rb_tracearg_object", api.object_of) && bind(image, "rb_cRactor", api.ractor_class);
  return is_known ? kFound : kUnknownBuild;
}

bool is_running_script() { return api.is_rubys_thread() != 0 && api.holds_lock() != 0 && api.is_collecting() == 0; }

std::string_view text_of(Value string) {
  constexpr Value kLargestConstant = 0xff;  // Such as nil.
  const char* letters = string > kLargestConstant ? api.letters_of(&string) : "";
  return {letters, strnlen(letters, sizeof(ScriptStack::Name) - 16)};
}

void read_stack(ScriptStack& stack) {
  // A thread that is starting or ending has no frames, and then only the call for the line is safe.
  const int current_line = phase != Phase::kUnready && is_running_script() ? api.current_line() : 0;
  if (current_line == 0) return;
  std::array<Value, ScriptStack::kDeepestRead> frames;
  std::array<int, ScriptStack::kDeepestRead> lines;
  const auto depth = static_cast<size_t>(api.read_frames(0, frames.size(), frames.data(), lines.data()));
  for (size_t index = 0; index < depth && !stack.is_full(); ++index) {
    const std::string_view file = text_of(api.path_of(frames[index]));
    // Ruby gives no line for the innermost frame if the JIT compiled it.
    const int line = lines[index] == 0 && stack.text().empty() ? current_line : lines[index];
    const bool is_library = contains_any(file, {"/gems/", "/lib/ruby/", "/share/ruby/", "<internal:"});
    if (!file.empty() && line > 0 && stack.wants(is_library))
      stack.add({text_of(api.label_of(frames[index])), file, static_cast<uint64_t>(line), is_library});
  }
}

/// An object's type and class.
uint64_t identity(const void* object) {
  constexpr Value kTypeMask = 0x1f;
  const auto* words = static_cast<const Value*>(object);
  return (words[0] & kTypeMask) | words[1] << 5;
}

/// A hook for frees would double the cost. A sample is known to be dead when its slot is used again, is unmapped, or
/// has lost its identity.
void on_new_object(Value /*data*/, void* event) {
  const Value value = api.object_of(event);
  const void* object = pointer_at(value);
  samples.remove(object);
  if (counts_down(kSmallestSlot))
    sample_object(object, kSmallestSlot, api.slot_size != nullptr ? api.slot_size(value) : kSmallestSlot);
}

bool advance(Phase from, Phase to) { return phase.compare_exchange_strong(from, to); }
bool has_second_ractor() { return api.only_ractor != nullptr && *api.only_ractor == nullptr; }

/// Setting a hook allocates, so Ruby is asked to call back when it is between two instructions.
void attend(bool follows_objects) {
  const Phase present = phase;
  if (present > Phase::kReadable || *api.ractor_class == 0 || !is_running_script()) return;
  const auto begin_reading = [](void*) {
    if (advance(Phase::kUnready, Phase::kReadable)) api.at_exit([](void*) { phase = Phase::kEnded; });
  };
  const auto begin_following = [](void*) {
    if (!has_second_ractor() && advance(Phase::kReadable, Phase::kFollowing))
      api.add_hook(on_new_object, kNewObjectEvent, 0, kHookTakesRawEvent);
  };
  if (present == Phase::kUnready) api.postpone(0, begin_reading, nullptr);
  if (present == Phase::kReadable && follows_objects && !has_second_ractor()) api.postpone(0, begin_following, nullptr);
}

/// Before 3.2.3, a new Ractor's thread crashes if there is a hook for new objects.
void before_new_thread() {
  if (has_second_ractor() && is_running_script() && advance(Phase::kFollowing, Phase::kDoneFollowing))
    api.remove_hook(on_new_object);
}

}  // namespace
}  // namespace ruby

constinit const Interpreter kRuby{"Ruby",
                                  "Ruby 3",
                                  ruby::find_in,
                                  ruby::attend,
                                  ruby::read_stack,
                                  [] { return ruby::phase == ruby::Phase::kEnded; },
                                  []() -> uint64_t { return ruby::api.collections(); },
                                  ruby::identity,
                                  ruby::before_new_thread};

}  // namespace stanch::scripts
