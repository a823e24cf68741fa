// What glibc has gained since 2.31, the oldest that the library runs on. Each is glibc's own where it has one, and
// otherwise a stand-in. runtime/loader/next.cpp finds them. None allocates or takes a lock, and any thread may call.
#pragma once

#include <dlfcn.h>

#include <atomic>

namespace stanch::libc {

/// The stand-in for __libc_single_threaded. The wrappers that start threads clear it.
inline constinit char has_started_no_thread = 1;
/// Until start-up has found the flag, the process is taken to have threads.
inline constexpr char kUnknown = 0;
inline constinit std::atomic<const char*> single_threaded{&kUnknown};

/// Whether the host has never had a second thread.
inline bool is_single_threaded() { return *single_threaded.load(std::memory_order_relaxed) != 0; }

/// The stand-in for _dl_find_object. It walks the loader's list, checking each link, since another thread may change
/// it.
int search_loaded_objects(void* address, dl_find_object* found);
inline constinit std::atomic<int (*)(void*, dl_find_object*)> object_finder{search_loaded_objects};

/// False if no loaded object holds `address`.
inline bool find_object(const void* address, dl_find_object& found) {
  return object_finder.load(std::memory_order_relaxed)(const_cast<void*>(address), &found) == 0;
}

}  // namespace stanch::libc

namespace stanch {

inline bool is_in_a_module(uintptr_t address) {
  dl_find_object found;
  return libc::find_object(reinterpret_cast<const void*>(address), found);
}

}  // namespace stanch
