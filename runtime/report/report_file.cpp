#include "runtime/report/report_file.h"

#include <sys/stat.h>

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/files.h"
#include "base/log.h"
#include "base/options.h"
#include "base/process_growth.h"
#include "policies/heap/heap.h"
#include "runtime/errors/errors.h"
#include "runtime/process/process.h"
#include "runtime/report/contents.h"
#include "runtime/report/health.h"

namespace stanch::report {
namespace {

constinit log::Once say_cannot_save;

bool was_written_by_a_live_process(const Path& path) {
  constexpr std::string_view kLabel = "\"pid\":";
  std::array<char, 128> start{};
  sys::call(SYS_read, Descriptor::open(path.c_str(), O_RDONLY).get(), start.data(), start.size() - 1);
  std::string_view text = start.data();
  text.remove_prefix(std::min(text.find(kLabel) + kLabel.size(), text.size()));
  const uint64_t writer = leading_number(text).value_or(0);
  return writer != static_cast<uint64_t>(sys::process_id()) &&
         Descriptor::open(Text<32>("/proc/", writer).c_str(), O_PATH);
}

/// What a forked process inherited is not its own growth.
constinit uint64_t promotions_at_fork = 0;
constinit uint64_t span_bytes_at_fork = 0;
STANCH_RESET_IN_CHILD constexpr ChildReset kNoteInheritance{[] {
  promotions_at_fork = counter(Counter::kPromotions);
  span_bytes_at_fork = counter(Counter::kSpanBytes);
}};

bool has_something_to_tell() {
  const bool has_grown = counter(Counter::kPromotions) > promotions_at_fork ||
                         (promotions_at_fork != 0 && counter(Counter::kSpanBytes) > span_bytes_at_fork + kMiB);
  return has_grown || process_growth::is_suspect() || has_had_a_leak() || counter(Counter::kCyclicBytes) != 0 ||
         heap->cyclic_turnover() != 0 || errors::summary().errors != 0;
}

/// Without %p, a service shares the name with the commands that it runs and the shell that started it. A process in
/// which nothing grew leaves their reports alone.
bool should_yield_to(const Path& path, const struct stat& file) {
  const Duration file_age = read_clock(CLOCK_REALTIME) - to_duration(file.st_mtim);
  return !has_something_to_tell() && (file_age < now() - process::started() || was_written_by_a_live_process(path));
}

int replace(const Path& path, std::string_view text) {
  // A report shows the process's addresses, so it is its owner's alone.
  const Path temporary(path.view(), '.', sys::process_id(), ".tmp");
  sys::call(SYS_unlinkat, AT_FDCWD, temporary.c_str(), 0);
  int error = write_whole(Descriptor::open(temporary.c_str(), O_WRONLY | O_CREAT | O_EXCL, 0600), text);
  if (error == 0) error = sys::rename(temporary.c_str(), path.c_str()).error();
  if (error != 0) sys::call(SYS_unlinkat, AT_FDCWD, temporary.c_str(), 0);
  return error;
}

}  // namespace

void save(const KeeperStatus* keeper) {
  const Path path = expand_process_id(options.report.view());
  // A service may start thousands of short commands.
  if (path.view() != options.report.view() && options.is_production() && !has_something_to_tell()) return;
  struct stat existing {};
  const bool exists =
      static_cast<bool>(sys::call(SYS_newfstatat, AT_FDCWD, path.c_str(), &existing, AT_SYMLINK_NOFOLLOW));
  if (exists && !S_ISREG(existing.st_mode)) {
    return say_cannot_save("cannot save the report: ", Quoted{path.view()}, " is not a plain file");
  }
  if (exists && should_yield_to(path, existing)) return;
  JsonWriter json;
  write_contents(json, keeper);
  if (const int error = replace(path, json.text())) {
    say_cannot_save("cannot save the report to ", Quoted{path.view()}, ": ", Errno{error});
  }
}

}  // namespace stanch::report
