// A program that counts its threads as it forks, as CPython does from 3.12 on, must not count ours and warn.
#include <cstring>

#include "base/kernel/proc.h"
#include "base/signals.h"
#include "base/spare_stack.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"

namespace stanch {
namespace {

/// Nothing if /proc cannot be read.
std::optional<Text<1024>> status_without_our_threads(int keeper) {
  size_t threads = 0;
  const bool is_counted = proc::for_each_numbered("/proc/self/task", [&](int id) {
    proc::for_each_line(Text<64>("/proc/self/task/", id, "/comm").c_str(), [&](std::string_view name) {
      threads += id != keeper && !name.starts_with("iou-wrk-") && name != "stanch-trainer" ? 1 : 0;
    });
  });
  std::optional<Text<1024>> status;
  proc::for_each_line("/proc/self/stat", [&](std::string_view line) {
    constexpr int kFieldsBetween = 17;
    std::string_view rest = line;
    rest.remove_prefix(std::min(line.rfind(") "), line.size() - 2) + 2);
    for (int field = 0; field < kFieldsBetween; ++field) take_until(rest, ' ');
    line.remove_suffix(rest.size());
    take_until(rest, ' ');
    if (is_counted) status.emplace(line, threads, ' ', rest, '\n');
  });
  return status;
}

[[gnu::noinline]] FILE* open_corrected_status() {
  std::optional<Text<1024>> status;
  // The host is opening a file itself, so it cannot be counting on a number to stay free.
  if (const Inside inside; inside && keeper_thread::keeper_id() != 0) {
    const BlockedSignals uninterrupted;
    call_on_spare_stack([&] { status = status_without_our_threads(keeper_thread::keeper_id()); });
  }
  if (!status) return nullptr;
  const sys::Result file = sys::call(SYS_memfd_create, "stat", 0);
  if (!file) return nullptr;
  const std::string_view text = status->view();
  const bool is_written = sys::call(SYS_pwrite64, file.value, text.data(), text.size(), 0).value == std::ssize(text);
  FILE* copy = is_written ? fdopen(static_cast<int>(file.value), "r") : nullptr;
  if (copy == nullptr) sys::call(SYS_close, file.value);
  return copy;
}

/// Only for the first file that the thread opens, just after the fork: a copy would not do for a reader that polls.
FILE* open_file(FILE* (*original)(const char*, const char*), const char* path, const char* mode) {
  const Time forked = std::exchange(this_thread.forked_at, Time{});
  if (forked != Time{} && now() - forked < 1s && path != nullptr && std::strcmp(path, "/proc/self/stat") == 0 &&
      std::strcmp(mode, "r") == 0) {
    if (FILE* copy = open_corrected_status()) return copy;
  }
  return original(path, mode);
}

}  // namespace

STANCH_EXPORT FILE* fopen(const char* path, const char* mode) { return open_file(next().fopen, path, mode); }
STANCH_EXPORT FILE* fopen64(const char* path, const char* mode) { return open_file(next().fopen64, path, mode); }

}  // namespace stanch
