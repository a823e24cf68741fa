// The exec family. libc's members call one another directly, so each needs its own wrapper.
#include <alloca.h>

#include <cstdarg>

#include "base/descriptor_table.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "uffd/gate.h"
#include "uffd/parking/monitor.h"
#include "uffd/pause/pause.h"

namespace stanch {
namespace {

using Strings = char* const*;

void prepare(const char* path, Strings arguments, Strings environment) {
  mode_hooks.notify(ModeHooks::Event::kExec);
  mode_hooks.stop_trapping(path, 1);
  for (const Strings strings : {arguments, environment}) stop_trapping_strings(strings);
}

/// Calls `exec(arguments)` with `first` and the rest of `list` up to its null, which is consumed.
template <class Exec>
int with_listed_arguments(const char* first, va_list& list, Exec exec) {
  va_list counting;
  va_copy(counting, list);
  size_t count = 1;
  for (const char* argument = first; argument != nullptr; argument = va_arg(counting, const char*)) ++count;
  va_end(counting);

  auto* arguments = static_cast<const char**>(alloca(count * sizeof(char*)));
  arguments[0] = first;
  for (size_t index = 1; index < count; ++index) arguments[index] = va_arg(list, const char*);
  return exec(const_cast<Strings>(arguments));
}

}  // namespace

// The child of a vfork would close its parent's gate, and never open it.
NoPause::NoPause() : closed_(process::is_routing() && process::owns_memory()) {
  if (closed_) gate::close();
}

NoPause::~NoPause() {
  if (closed_) gate::open();
}

bool keeper_has_last_things() {
  return Monitor::exists() || Pause::has_helper() || process::may_owe_children_writes() ||
         DescriptorTable::may_keep_copy(0, ~0U);
}

Exec::Exec() : without_keeper_(keeper_has_last_things() ? StandDown::Cause::kOther : StandDown::Cause::kNone) {}

STANCH_EXPORT int execve(const char* path, Strings arguments, Strings environment) noexcept {
  return prepare(path, arguments, environment), Exec(), next().execve(path, arguments, environment);
}
STANCH_EXPORT int execveat(int directory, const char* path, Strings arguments, Strings environment,
                           int flags) noexcept {
  return prepare(path, arguments, environment), Exec(), next().execveat(directory, path, arguments, environment, flags);
}
STANCH_EXPORT int fexecve(int fd, Strings arguments, Strings environment) noexcept {
  return prepare(nullptr, arguments, environment), Exec(), next().fexecve(fd, arguments, environment);
}
STANCH_EXPORT int execvpe(const char* file, Strings arguments, Strings environment) noexcept {
  return prepare(file, arguments, environment), Exec(), next().execvpe(file, arguments, environment);
}
STANCH_EXPORT int execv(const char* path, Strings arguments) noexcept {
  return prepare(path, arguments, environ), Exec(), next().execve(path, arguments, environ);
}
STANCH_EXPORT int execvp(const char* file, Strings arguments) noexcept {
  return prepare(file, arguments, environ), Exec(), next().execvpe(file, arguments, environ);
}

STANCH_EXPORT int execl(const char* path, const char* first, ...) noexcept {
  va_list list;
  va_start(list, first);
  const int result = with_listed_arguments(first, list, [&](Strings arguments) { return execv(path, arguments); });
  va_end(list);
  return result;
}
STANCH_EXPORT int execlp(const char* file, const char* first, ...) noexcept {
  va_list list;
  va_start(list, first);
  const int result = with_listed_arguments(first, list, [&](Strings arguments) { return execvp(file, arguments); });
  va_end(list);
  return result;
}
STANCH_EXPORT int execle(const char* path, const char* first, ...) noexcept {
  va_list list;
  va_start(list, first);
  const int result = with_listed_arguments(
      first, list, [&](Strings arguments) { return execve(path, arguments, va_arg(list, Strings)); });
  va_end(list);
  return result;
}

}  // namespace stanch
