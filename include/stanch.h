/* Tells Stanch about a program's own pool, and asks it for things. For C and C++; link nothing.
 * Without the runtime, and in hold and enforce mode, each call does nothing. */
#ifndef STANCH_H
#define STANCH_H

#include <dlfcn.h>
#include <stddef.h>

enum { STANCH_REQUEST_POOL_ALLOC = 1, STANCH_REQUEST_POOL_FREE, STANCH_REQUEST_LEAK_SCAN, STANCH_REQUEST_MARK };

/* Inlined, so that the runtime sees the caller's own stack. */
#define STANCH_INLINE static __inline__ __attribute__((always_inline, artificial))

STANCH_INLINE long stanch_request(int request, const void* address, size_t size) {
  static union {
    void* found;
    long (*call)(int, const void*, size_t);
  } runtime;
  static int looked;
  if (!__atomic_load_n(&looked, __ATOMIC_ACQUIRE)) {
    __atomic_store_n(&runtime.found, dlsym(NULL /* RTLD_DEFAULT */, "stanch_request_v1"), __ATOMIC_RELAXED);
    __atomic_store_n(&looked, 1, __ATOMIC_RELEASE);
  }
  return runtime.found ? runtime.call(request, address, size) : -1;
}

/* The pool has handed out `size` bytes at `object`. They are scanned, reported and drawn as an object of their own.
 * Any declared objects that they overlap are taken to be freed. */
STANCH_INLINE void stanch_pool_alloc(const void* object, size_t size) {
  stanch_request(STANCH_REQUEST_POOL_ALLOC, object, size);
}

/* The pool has taken `object` back. Freeing a block from malloc also frees what was declared in it. */
STANCH_INLINE void stanch_pool_free(const void* object) { stanch_request(STANCH_REQUEST_POOL_FREE, object, 0); }

/* Logs a leak report now. Returns the bytes that are definitely or indirectly lost, or -1 if there was no scan. */
STANCH_INLINE long stanch_leak_scan(void) { return stanch_request(STANCH_REQUEST_LEAK_SCAN, NULL, 0); }

/* Names this moment in a trace, for stanch-inspect graph --at. */
STANCH_INLINE void stanch_mark(const char* name) { stanch_request(STANCH_REQUEST_MARK, name, 0); }

#undef STANCH_INLINE
#endif
