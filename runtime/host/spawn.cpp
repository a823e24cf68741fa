// The child of these calls runs without our handlers, so nothing that it reads may be traced.
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/signals/actions.h"

namespace stanch {
namespace {

void release_all(const char* path, const void* actions, const void* attributes, char* const* arguments,
                 char* const* environment) {
  for (const void* part : {static_cast<const void*>(path), actions, attributes}) mode_hooks.stop_trapping(part, 1);
  stop_trapping_strings(arguments);
  stop_trapping_strings(environment);
  stop_trapping_strings(environ);
}

/// The child passes the mask in them to the kernel, where a traced address is caught even once it is released.
const posix_spawnattr_t* untraced(const posix_spawnattr_t* attributes, posix_spawnattr_t& copy) {
  return mode_hooks.traps_accesses && attributes != nullptr ? &(copy = *attributes) : attributes;
}

template <auto Original>
int spawn(pid_t* child, const char* path, const posix_spawn_file_actions_t* actions,
          const posix_spawnattr_t* attributes, char* const* arguments, char* const* environment) {
  release_all(path, actions, attributes, arguments, environment);
  mode_hooks.stop_trapping(child, sizeof *child);
  posix_spawnattr_t copy;
  const signals::TrueMask inherited;
  return (next().*Original)(child, path, actions, untraced(attributes, copy), arguments, environment);
}

}  // namespace

#define STANCH_SPAWN(original, symbol)                                                                           \
  STANCH_EXPORT int stanch_##original(pid_t* child, const char* path, const posix_spawn_file_actions_t* actions, \
                                      const posix_spawnattr_t* attributes, char* const* arguments,               \
                                      char* const* environment) {                                                \
    return spawn<&Next::original>(child, path, actions, attributes, arguments, environment);                     \
  }                                                                                                              \
  STANCH_VERSION(stanch_##original, symbol)
#if STANCH_HAS_OLD_INTERFACES
STANCH_SPAWN(posix_spawn, "posix_spawn@@GLIBC_2.15");
STANCH_SPAWN(posix_spawnp, "posix_spawnp@@GLIBC_2.15");
STANCH_SPAWN(old_posix_spawn, "posix_spawn@" STANCH_FIRST_GLIBC);
STANCH_SPAWN(old_posix_spawnp, "posix_spawnp@" STANCH_FIRST_GLIBC);
#else
STANCH_SPAWN(posix_spawn, "posix_spawn@@" STANCH_FIRST_GLIBC);
STANCH_SPAWN(posix_spawnp, "posix_spawnp@@" STANCH_FIRST_GLIBC);
#endif
#undef STANCH_SPAWN

STANCH_EXPORT int system(const char* command) {
  release_all(command, nullptr, nullptr, nullptr, nullptr);
  return signals::TrueMask(), next().system(command);
}

STANCH_EXPORT FILE* popen(const char* command, const char* mode) {
  release_all(command, nullptr, nullptr, nullptr, nullptr);
  return signals::TrueMask(), next().popen(command, mode);
}

}  // namespace stanch
