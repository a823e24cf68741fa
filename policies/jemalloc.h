// The fallback policy: jemalloc, linked statically with its public names changed (cmake/Jemalloc.cmake).
#pragma once

#include <cstddef>

extern "C" {
#pragma GCC visibility push(hidden)
void* jemalloc_malloc(size_t size) noexcept;
void* jemalloc_calloc(size_t count, size_t size) noexcept;
void* jemalloc_realloc(void* object, size_t size) noexcept;
void* jemalloc_aligned_alloc(size_t alignment, size_t size) noexcept;
int jemalloc_posix_memalign(void** result, size_t alignment, size_t size) noexcept;
void jemalloc_free(void* object) noexcept;
size_t jemalloc_malloc_usable_size(const void* object) noexcept;

void* jemalloc_mallocx(size_t size, int flags) noexcept;
void* jemalloc_rallocx(void* object, size_t size, int flags) noexcept;
size_t jemalloc_xallocx(void* object, size_t size, size_t extra, int flags) noexcept;
size_t jemalloc_sallocx(const void* object, int flags) noexcept;
size_t jemalloc_nallocx(size_t size, int flags) noexcept;
void jemalloc_dallocx(void* object, int flags) noexcept;
void jemalloc_sdallocx(void* object, size_t size, int flags) noexcept;

int jemalloc_mallctl(const char* name, void* old_value, size_t* old_size, void* new_value, size_t new_size) noexcept;
int jemalloc_mallctlnametomib(const char* name, size_t* mib, size_t* length) noexcept;
int jemalloc_mallctlbymib(const size_t* mib, size_t length, void* old_value, size_t* old_size, void* new_value,
                          size_t new_size) noexcept;
void jemalloc_malloc_stats_print(void (*write)(void*, const char*), void* argument, const char* flags) noexcept;
#pragma GCC visibility pop
}

namespace stanch::jemalloc {

/// Whether `object` is in memory that jemalloc has mapped (runtime/api/jemalloc_imports.cpp). True if it is not sure.
bool may_hold(const void* object);

/// The flags of mallocx and its relatives.
struct Flags {
  int bits = 0;

  static Flags aligned_to(size_t alignment) { return {__builtin_ctzl(alignment)}; }
  [[nodiscard]] size_t alignment() const { return size_t{1} << (bits & 0x3f); }
  [[nodiscard]] bool zero() const { return (bits & 0x40) != 0; }
  /// The caller has chosen an arena, whose objects it may expect to count, reset or destroy together.
  [[nodiscard]] bool names_arena() const { return (static_cast<unsigned>(bits) >> 20) != 0; }
};

}  // namespace stanch::jemalloc
