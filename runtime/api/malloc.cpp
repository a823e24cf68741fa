// The C library's allocation functions. Those that take a StackFrame are entered through entry.S.
#include <cerrno>

#include "runtime/api/allocate.h"
#include "runtime/loader/export.h"

namespace stanch {
namespace {

void* fail(int error) {
  errno = error;
  return nullptr;
}

void* plain_malloc(size_t size) { return jemalloc_malloc(size); }

/// jemalloc's realloc has no fast path, and fails without setting errno.
void* plain_realloc(void* object, size_t size) {
  if (object == nullptr) return jemalloc_malloc(size);
  if (size - 1 < kLargestTabled) {
    const size_t before = jemalloc_malloc_usable_size(object);
    if (before == kClassSizes[fast_site_class(size)]) return object;
    if (void* moved = jemalloc_malloc(size)) {
      std::memcpy(moved, object, std::min(size, before));
      jemalloc_sdallocx(object, before, 0);
      return moved;
    }
  }
  void* result = jemalloc_realloc(object, size);
  return result != nullptr || size == 0 ? result : fail(ENOMEM);
}

void* allocate_screened(size_t size, StackFrame caller, Reason reason) {
  if (reason == Reason::kNone) return jemalloc_malloc(size);
  if (reason == Reason::kSpecial) return allocate_special<plain_malloc>(size, caller);
  return reason == Reason::kFiltered ? allocate_filtered<plain_malloc>(size, caller)
                                     : allocate_slowly<plain_malloc>(size, caller, reason);
}

[[gnu::noinline]] void* calloc_screened(size_t size, StackFrame caller, Reason reason) {
  void* object = try_allocate(size, 1, true, caller, reason);
  return object != nullptr ? object : jemalloc_calloc(1, size);
}

[[gnu::noinline]] void* reallocate_screened(void* object, size_t size, StackFrame caller, Reason reason) {
  if (object == nullptr) return allocate_screened(size, caller, reason);
  if (size == 0 && reason == Reason::kSample) stanch_countdown = this_thread.sampler.countdown();
  Span* span = span_of(object);
  if (size == 0 && is_screened(object)) return free_any(object), nullptr;
  const bool is_stray = span == nullptr && is_screened(object) && !is_jemallocs(object);
  if (size != 0 &&
      (is_stray || must_move(span, caller) || (span != nullptr && !resize_in_place(*span, size, caller)))) {
    return move_object(object, allocate_screened(size, caller, reason), size);
  }
  // An object that stays in its size class stays where it is, and is no sample.
  const bool moves = span == nullptr && size != 0 && size <= PTRDIFF_MAX && usable_size(size) != usable_size_of(object);
  if (void* ours = moves ? try_allocate(size, 1, false, caller, reason) : nullptr)
    return move_object(object, ours, size);
  if (!moves && reason == Reason::kSample) stanch_countdown = this_thread.sampler.countdown();
  return span == nullptr ? plain_realloc(object, size) : object;
}

}  // namespace

extern "C" {

[[noreturn]] void stanch_fail_under_lock() { fail_check(__FILE__, __LINE__, "no allocation or free under our locks"); }

void* stanch_malloc_filtered(size_t size, StackFrame caller) { return allocate_filtered<plain_malloc>(size, caller); }

void* stanch_malloc_special(size_t size, StackFrame caller) { return allocate_special<plain_malloc>(size, caller); }

void* stanch_malloc_sampled(size_t size, StackFrame caller) {
  return allocate_slowly<plain_malloc>(size, caller, Reason::kSample);
}

static_assert(offsetof(HeapRange, base) == 0 && offsetof(HeapRange, screened) == 8, "entry.S reads these");
void stanch_free_screened(void* object) { free_screened(object); }

void* stanch_calloc(size_t count, size_t size, StackFrame caller) {
  size_t total = 0;
  if (__builtin_mul_overflow(count, size, &total)) return jemalloc_calloc(count, size);
  const Reason reason = screen(total, caller);
  if (total > kLargestTabled || (reason >= Reason::kSpecial && mode_hooks.tracks_objects))
    return calloc_screened(total, caller, reason);
  // jemalloc's calloc has no fast path of its own, so this is quicker for its objects too.
  void* object = allocate_screened(total, caller, reason);
  // A guarded object is zeroed already, and no larger than was asked.
  if (reason >= Reason::kSpecial && span_of(object) != nullptr && span_of(object)->use == Span::Use::kSlabs)
    return object;
  return object != nullptr ? std::memset(object, 0, kClassSizes[fast_site_class(total)]) : nullptr;
}

void* stanch_realloc(void* object, size_t size, StackFrame caller) {
  const Reason reason = screen(size, caller);
  if (reason == Reason::kNone && !may_be_ours(object)) return plain_realloc(object, size);
  return reallocate_screened(object, size, caller, reason);
}

void* stanch_reallocarray(void* object, size_t count, size_t size, StackFrame caller) {
  size_t total = 0;
  return __builtin_mul_overflow(count, size, &total) ? fail(ENOMEM) : stanch_realloc(object, total, caller);
}

int stanch_posix_memalign(void** result, size_t alignment, size_t size, StackFrame caller) {
  if (!std::has_single_bit(alignment) || alignment < sizeof(void*)) return EINVAL;
  if (void* object = try_allocate(size, alignment, false, caller)) {
    *result = object;
    return 0;
  }
  // jemalloc would store null on failure, and leave errno as the kernel set it.
  const int saved_errno = errno;
  void* object = nullptr;
  const int error = jemalloc_posix_memalign(&object, alignment, size);
  if (error == 0) *result = object;
  errno = saved_errno;
  return error;
}

void* stanch_aligned_alloc(size_t alignment, size_t size, StackFrame caller) {
  return std::has_single_bit(alignment) ? allocate_aligned(size, alignment, caller) : fail(EINVAL);
}

/// glibc rounds an odd alignment up, and programs rely on it.
void* stanch_memalign(size_t alignment, size_t size, StackFrame caller) {
  return alignment <= SIZE_MAX / 2 + 1 ? allocate_aligned(size, std::bit_ceil(alignment), caller) : fail(EINVAL);
}

void* stanch_valloc(size_t size, StackFrame caller) { return allocate_aligned(size, kernels_page_size(), caller); }

void* stanch_pvalloc(size_t size, StackFrame caller) {
  const size_t page = kernels_page_size();
  return size <= PTRDIFF_MAX ? allocate_aligned(round_up(size, page), page, caller) : fail(ENOMEM);
}

}  // extern "C"

STANCH_EXPORT void free_sized(void* object, size_t /*size*/) noexcept { free_any(object); }
STANCH_EXPORT void free_aligned_sized(void* object, size_t /*alignment*/, size_t /*size*/) noexcept {
  free_any(object);
}
STANCH_EXPORT size_t malloc_usable_size(void* object) noexcept { return usable_size_of(object); }

}  // namespace stanch
