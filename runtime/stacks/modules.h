// The loaded objects that stacks pass through, recorded so that a report can name them after they are unloaded, and
// from a thread that may not ask the loader.
#pragma once

#include <atomic>
#include <optional>
#include <span>

#include "base/bounded_vector.h"
#include "base/elf_image.h"
#include "base/mutex.h"
#include "base/text.h"

namespace stanch {

/// Guards changes to the modules and to the stacks. What they already hold may be read without it.
inline constinit Mutex stacks_mutex{LockRank::kStacks};

struct Module {
  uintptr_t bias = 0;
  PageRange range;  ///< Empty while it may have been unloaded.
  void* start = nullptr;
  Path name;          ///< As the loader has it; empty for the program.
  Text<65> build_id;  ///< In hexadecimal; empty if it has none.
  Text<65> identity;  ///< For a profile: the build id, or else a hash of the code.

  [[nodiscard]] bool is_program() const { return name.empty(); }
  /// It makes system calls that a filter may punish, so it is not for use inside malloc.
  [[nodiscard]] Path path() const;
};

/// A return address, as it would be with its module loaded at 0.
struct CodeAddress {
  uint64_t offset : 47 = 0;
  uint64_t is_exact : 1 = 0;        ///< It is not a return address, but that of an instruction that was interrupted.
  uint64_t module_number : 16 = 0;  ///< Its index plus one, or 0 if it is in none.

  [[nodiscard]] const Module* module() const;
  [[nodiscard]] bool is_in_libc() const;
};

/// More of a site's stack than its key, from one of its allocations.
using DeepStack = BoundedVector<CodeAddress, 32>;

class Modules {
 public:
  static constexpr size_t kMost = 4096;
  /// `return_address` is on this thread's stack, so its module stays loaded meanwhile.
  CodeAddress locate(uintptr_t return_address);

  /// Records every object that is loaded. It takes the loader's lock, so it is not for use inside malloc.
  void note_all();
  /// For when some object has been unloaded.
  void doubt_all();

  [[nodiscard]] std::span<Module* const> all() const {
    return {modules_.data(), size_.load(std::memory_order_acquire)};
  }

 private:
  std::array<Module*, kMost> modules_{};
  std::atomic<size_t> size_{0};
};

inline constinit Modules modules;

/// The loaded object that `return_address` is in. It takes no lock.
std::optional<ElfImage> image_holding(uintptr_t return_address);

inline const Module* CodeAddress::module() const {
  return module_number != 0 ? modules.all()[module_number - 1] : nullptr;
}

}  // namespace stanch
