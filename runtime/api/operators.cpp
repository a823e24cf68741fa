// operator new and delete in every form. The library links no C++ runtime, so whatever is out of the ordinary goes to
// the host's own definition of the same operator: calling the new-handler, throwing, and forwarding to an operator or a
// malloc that the program has replaced.
#include "runtime/api/operators.h"

#include <cstdlib>
#include <new>

#include "runtime/api/allocate.h"
#include "runtime/loader/loaded_objects.h"

extern "C" {
constinit bool stanch_operators_are_ours = false;
}

namespace stanch {
namespace {

using std::align_val_t;
using std::nothrow_t;

template <size_t Size>
struct Name {
  constexpr Name(const char (&text)[Size]) { std::copy_n(text, Size, letters.begin()); }  // NOLINT: a literal.
  std::array<char, Size> letters{};
};

/// The C++ runtime's definition of `Symbol`, or null if the host has no shared runtime.
template <Name Symbol, class Function>
Function* from_cpp_runtime() {
  static constinit std::atomic<void*> cached{nullptr};
  if (cached.load() == nullptr) cached = find_beside("_ZSt15get_new_handlerv", Symbol.letters.data());
  return reinterpret_cast<Function*>(cached.load());
}

/// The mangled names of the array forms have an 'a' here.
template <Name Symbol>
constexpr Family kFamilyOf = Symbol.letters[3] == 'a' ? Family::kNewArray : Family::kNew;

size_t alignment_in() { return 1; }
size_t alignment_in(const nothrow_t& /*tag*/) { return 1; }
size_t alignment_in(align_val_t alignment, const auto&... /*tag*/) { return static_cast<size_t>(alignment); }

template <Name Symbol, class... Extra>
[[gnu::noinline]] void* standard_new(size_t size, Extra... extra) {
  if (auto* theirs = from_cpp_runtime<Symbol, void*(size_t, Extra...)>()) return theirs(size, extra...);
  const size_t alignment = alignment_in(extra...);
  void* object = alignment == 1 ? std::malloc(size) : std::aligned_alloc(alignment, size);
  if (object == nullptr && !(std::is_same_v<Extra, const nothrow_t&> || ...)) std::abort();  // Nothing can throw.
  return object;
}

template <Name Symbol, class... Extra>
void* general_new(StackFrame caller, size_t size, Extra... extra) {
  const size_t alignment = alignment_in(extra...);
  void* object = nullptr;
  if (stanch_operators_are_ours && std::has_single_bit(alignment)) {
    object = try_allocate(size, alignment, false, caller, kFamilyOf<Symbol>);
    if (object == nullptr) object = alignment == 1 ? jemalloc_malloc(size) : jemalloc_aligned_alloc(alignment, size);
  }
  return object != nullptr ? object : standard_new<Symbol, Extra...>(size, extra...);
}

void* plain_new(size_t size) {
  void* object = jemalloc_malloc(size);
  return object != nullptr ? object : standard_new<"_Znwm">(size);
}

template <Name Symbol, class... Extra>
[[gnu::noinline]] void standard_delete(void* object, Extra... extra) {
  if (auto* theirs = from_cpp_runtime<Symbol, void(void*, Extra...)>()) return theirs(object, extra...);
  std::free(object);
}

/// A size is not passed on to jemalloc. A wrong one is a common bug that is harmless under glibc.
template <Name Symbol, class... Extra>
void general_delete(void* object, Extra... extra) {
  if (!stanch_operators_are_ours) [[unlikely]] {
    return standard_delete<Symbol, Extra...>(object, extra...);
  }
  free_any(object, kFamilyOf<Symbol>);
}

using Tag = const nothrow_t&;

}  // namespace

void adopt_operators() {
  constexpr std::array kForwardedTo{"malloc",
                                    "free",
                                    "aligned_alloc",
                                    "posix_memalign",
                                    "_Znwm",
                                    "_Znam",
                                    "_ZdlPv",
                                    "_ZdaPv",
                                    "_ZnwmSt11align_val_t",
                                    "_ZnamSt11align_val_t",
                                    "_ZdlPvSt11align_val_t",
                                    "_ZdaPvSt11align_val_t"};
  stanch_operators_are_ours = !is_any_defined_before_us(kForwardedTo);
}

extern "C" {

void* stanch_new_replaced(size_t size) { return standard_new<"_Znwm">(size); }
void* stanch_new_array_replaced(size_t size) { return standard_new<"_Znam">(size); }
void* stanch_new_filtered(size_t size, StackFrame caller) { return allocate_filtered<plain_new>(size, caller); }
void* stanch_new_special(size_t size, StackFrame caller, Family family) {
  return allocate_special<plain_new>(size, caller, family);
}
void* stanch_new_sampled(size_t size, StackFrame caller, Family family) {
  return allocate_slowly<plain_new>(size, caller, Reason::kSample, family);
}

void* stanch_new_nothrow(size_t size, Tag tag, StackFrame caller) {
  return general_new<"_ZnwmRKSt9nothrow_t", Tag>(caller, size, tag);
}
void* stanch_new_array_nothrow(size_t size, Tag tag, StackFrame caller) {
  return general_new<"_ZnamRKSt9nothrow_t", Tag>(caller, size, tag);
}
void* stanch_new_aligned(size_t size, align_val_t alignment, StackFrame caller) {
  return general_new<"_ZnwmSt11align_val_t">(caller, size, alignment);
}
void* stanch_new_array_aligned(size_t size, align_val_t alignment, StackFrame caller) {
  return general_new<"_ZnamSt11align_val_t">(caller, size, alignment);
}
void* stanch_new_aligned_nothrow(size_t size, align_val_t alignment, Tag tag, StackFrame caller) {
  return general_new<"_ZnwmSt11align_val_tRKSt9nothrow_t", align_val_t, Tag>(caller, size, alignment, tag);
}
void* stanch_new_array_aligned_nothrow(size_t size, align_val_t alignment, Tag tag, StackFrame caller) {
  return general_new<"_ZnamSt11align_val_tRKSt9nothrow_t", align_val_t, Tag>(caller, size, alignment, tag);
}

}  // extern "C"
}  // namespace stanch

using stanch::general_delete;
using stanch::Tag;
using std::align_val_t;

// Each operator new is in entry.S.
void operator delete(void* object) noexcept { general_delete<"_ZdlPv">(object); }
void operator delete[](void* object) noexcept { general_delete<"_ZdaPv">(object); }
void operator delete(void* object, size_t size) noexcept { general_delete<"_ZdlPvm">(object, size); }
void operator delete[](void* object, size_t size) noexcept { general_delete<"_ZdaPvm">(object, size); }
void operator delete(void* object, Tag tag) noexcept { general_delete<"_ZdlPvRKSt9nothrow_t", Tag>(object, tag); }
void operator delete[](void* object, Tag tag) noexcept { general_delete<"_ZdaPvRKSt9nothrow_t", Tag>(object, tag); }
void operator delete(void* object, align_val_t alignment) noexcept {
  general_delete<"_ZdlPvSt11align_val_t">(object, alignment);
}
void operator delete[](void* object, align_val_t alignment) noexcept {
  general_delete<"_ZdaPvSt11align_val_t">(object, alignment);
}
void operator delete(void* object, size_t size, align_val_t alignment) noexcept {
  general_delete<"_ZdlPvmSt11align_val_t">(object, size, alignment);
}
void operator delete[](void* object, size_t size, align_val_t alignment) noexcept {
  general_delete<"_ZdaPvmSt11align_val_t">(object, size, alignment);
}
void operator delete(void* object, align_val_t alignment, Tag tag) noexcept {
  general_delete<"_ZdlPvSt11align_val_tRKSt9nothrow_t", align_val_t, Tag>(object, alignment, tag);
}
void operator delete[](void* object, align_val_t alignment, Tag tag) noexcept {
  general_delete<"_ZdaPvSt11align_val_tRKSt9nothrow_t", align_val_t, Tag>(object, alignment, tag);
}
