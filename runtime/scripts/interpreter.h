// What Stanch asks of a script's interpreter, and what an interpreter reports back. Each has one file beside this one.
#pragma once

#include "base/elf_image.h"
#include "runtime/scripts/script_stack.h"

namespace stanch::scripts {

/// All but the last function may be called inside malloc, on any thread of the host's, so none of them allocates.
struct Interpreter {
  enum class Finding : uint8_t { kAbsent, kUnknownBuild, kFound };

  std::string_view name;
  std::string_view known_builds;
  /// Looks for the interpreter in a module that has called malloc or mmap.
  Finding (*find_in)(const ElfImage& image);
  /// The interpreter's own code is allocating on this thread. If `follows_objects`, it should begin to report the
  /// objects that do not come from malloc.
  void (*attend)(bool follows_objects);
  /// Adds this thread's frames, innermost first, or none if they cannot be read now.
  void (*read_stack)(ScriptStack& stack);
  /// Whether it is shutting down. What it frees from then on still counts as kept.
  bool (*is_ending)();
  /// How many collections have begun. Null if objects are freed as soon as they are unused.
  uint64_t (*collections)() = nullptr;
  /// A word that changes when one of its own objects dies, for an interpreter that does not report that. It may be
  /// null.
  uint64_t (*identity)(const void* object) = nullptr;
  /// It is called outside malloc, as the host starts a thread. It may be null.
  void (*before_new_thread)() = nullptr;
};

extern const Interpreter kPython;
extern const Interpreter kRuby;

/// Sets `pointer` to what `image` exports as `name`. False if it exports no such thing.
template <class T>
bool bind(const ElfImage& image, std::string_view name, T*& pointer) {
  const Elf64_Sym* symbol = image.find_symbol(name);
  pointer = symbol != nullptr ? reinterpret_cast<T*>(image.bias() + symbol->st_value) : nullptr;
  return symbol != nullptr;
}

/// Bytes of the interpreter's own objects until the next sample. Threads may race for it, which only moves a sample.
inline constinit std::atomic<int64_t> bytes_until_sample{0};

/// Counts an object of the interpreter's own. True if sample_object() is due for it.
inline bool counts_down(size_t size) {
  const int64_t left = bytes_until_sample.load(std::memory_order_relaxed) - static_cast<int64_t>(size);
  bytes_until_sample.store(left, std::memory_order_relaxed);
  return left < 0;
}

/// `size` is what was counted, and `true_size` what the object takes. False if it has not become a sample.
bool sample_object(const void* object, size_t size, size_t true_size);

}  // namespace stanch::scripts
