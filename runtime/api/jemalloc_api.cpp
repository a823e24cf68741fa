// jemalloc's own entry points, for programs that link it. Each must accept our pointers too.
#include <cerrno>

#include "base/counters.h"
#include "runtime/api/allocate.h"
#include "runtime/loader/export.h"

namespace stanch {
namespace {

using jemalloc::Flags;

void* try_allocate(size_t size, Flags flags, StackFrame caller) {
  // Its callers may count on what nallocx says.
  if (Routes::is_special(caller)) size = std::max(size, jemalloc_nallocx(std::max<size_t>(size, 1), flags.bits));
  return flags.names_arena() ? nullptr : try_allocate(size, flags.alignment(), flags.zero(), caller);
}

int read_counter(std::string_view name, void* value, const size_t* size, const void* new_value) {
  const auto* found = std::ranges::find(kCounterNames, name);
  if (found == kCounterNames.end()) return ENOENT;
  if (new_value != nullptr) return EPERM;
  if (value == nullptr || size == nullptr || *size != sizeof(uint64_t)) return EINVAL;
  *static_cast<uint64_t*>(value) = counters[static_cast<size_t>(found - kCounterNames.begin())];
  return 0;
}

/// The controls that take pointers. jemalloc would look ours up in its own tables and crash.
constexpr std::array kPointerControls{"arenas.lookup", "experimental.utilization.query",
                                      "experimental.utilization.batch_query"};

bool names_our_object(const void* pointers, size_t size) {
  if (pointers == nullptr || size % sizeof(void*) != 0) return false;
  for (size_t at = 0; at < size; at += sizeof(void*)) {
    void* pointer = nullptr;
    std::memcpy(&pointer, static_cast<const char*>(pointers) + at, sizeof pointer);
    if (span_of(pointer) != nullptr) return true;
  }
  return false;
}

/// Our objects are said to be in the first arena, and to have no figures for their use.
int answer_for_our_object(std::string_view control, void* value, const size_t* size) {
  if (value == nullptr || size == nullptr) return EINVAL;
  if (control == kPointerControls[0] && *size != sizeof(unsigned)) return EINVAL;
  std::memset(value, 0, *size);
  return 0;
}

const char* pointer_control_of(std::span<const size_t> mib) {
  for (const char* control : kPointerControls) {
    std::array<size_t, 4> known{};
    size_t length = known.size();
    if (jemalloc_mallctlnametomib(control, known.data(), &length) != 0) continue;
    if (std::ranges::equal(mib, std::span(known).first(length))) return control;
  }
  return nullptr;
}

}  // namespace

extern "C" void* stanch_mallocx(size_t size, int flags, StackFrame caller) {
  void* object = try_allocate(size, Flags{flags}, caller);
  return object != nullptr ? object : jemalloc_mallocx(size, flags);
}

extern "C" void* stanch_rallocx(void* object, size_t size, int bits, StackFrame caller) {
  const Flags flags{bits};
  const bool ours = span_of(object) != nullptr;
  if (jemalloc_nallocx(size, bits) == usable_size_of(object) && address_of(object) % flags.alignment() == 0 &&
      !must_move(span_of(object), caller))
    return object;
  void* fresh = try_allocate(size, flags, caller);
  if (fresh == nullptr && !ours) return jemalloc_rallocx(object, size, bits);
  if (fresh == nullptr) fresh = jemalloc_mallocx(size, bits);
  return fresh != nullptr ? move_object(object, fresh, usable_size_of(fresh)) : nullptr;
}

STANCH_EXPORT size_t xallocx(void* object, size_t size, size_t extra, int flags) noexcept {
  return span_of(object) != nullptr ? usable_size_of(object) : jemalloc_xallocx(object, size, extra, flags);
}

STANCH_EXPORT size_t sallocx(const void* object, int flags) noexcept {
  return span_of(object) != nullptr ? usable_size_of(object) : jemalloc_sallocx(object, flags);
}

STANCH_EXPORT void dallocx(void* object, int flags) noexcept {
  if (is_screened(object)) return free_any(object);
  jemalloc_dallocx(object, flags);
}

STANCH_EXPORT void sdallocx(void* object, size_t size, int flags) noexcept {
  if (is_screened(object)) return free_any(object);
  jemalloc_sdallocx(object, size, flags);
}

STANCH_EXPORT size_t nallocx(size_t size, int flags) noexcept { return jemalloc_nallocx(size, flags); }

STANCH_EXPORT int mallctl(const char* name, void* value, size_t* size, void* new_value, size_t new_size) noexcept {
  constexpr std::string_view kOurPrefix = "stanch.";
  const std::string_view control(name);
  if (control.starts_with(kOurPrefix)) return read_counter(name + kOurPrefix.size(), value, size, new_value);
  if (std::ranges::find(kPointerControls, control) != kPointerControls.end() && names_our_object(new_value, new_size)) {
    return answer_for_our_object(control, value, size);
  }
  return jemalloc_mallctl(name, value, size, new_value, new_size);
}

STANCH_EXPORT int mallctlbymib(const size_t* mib, size_t length, void* value, size_t* size, void* new_value,
                               size_t new_size) noexcept {
  if (const char* control = names_our_object(new_value, new_size) ? pointer_control_of({mib, length}) : nullptr) {
    return answer_for_our_object(control, value, size);
  }
  return jemalloc_mallctlbymib(mib, length, value, size, new_value, new_size);
}

STANCH_EXPORT int mallctlnametomib(const char* name, size_t* mib, size_t* length) noexcept {
  return jemalloc_mallctlnametomib(name, mib, length);
}

STANCH_EXPORT void malloc_stats_print(void (*write)(void*, const char*), void* argument, const char* flags) noexcept {
  jemalloc_malloc_stats_print(write, argument, flags);
}

}  // namespace stanch
