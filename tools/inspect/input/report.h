// A report, as the tool holds it. docs/inspect.md describes the fields.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "base/kernel/memory_split.h"
#include "base/report_format.h"
#include "base/verdict.h"

namespace stanch::inspect {

using report::SpanState;

/// Something that the user can act on. The message is a whole sentence, less its full stop.
struct Failure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Module {
  std::string path;
  std::string build_id;
};

/// The modules that stacks refer to.
struct Code {
  std::vector<Module> modules;
  std::string root;  ///< Goes before a module's path, for a process in another mount namespace.
};

/// A frame that has no address: a line of a script, or the name of an arena.
struct NamedFrame {
  std::string function;
  std::string file{};
  int line = 0;
  bool is_library = false;

  bool operator==(const NamedFrame&) const = default;
  [[nodiscard]] std::string text() const { return function + ' ' + file + ':' + std::to_string(line); }
};

struct ReturnAddress {
  std::optional<size_t> module;
  uint64_t offset = 0;
  bool is_exact = false;  ///< It is the address of an instruction that was interrupted.
  std::shared_ptr<const NamedFrame> named{};

  /// An offset that lies within the call, or within the instruction that was interrupted.
  [[nodiscard]] uint64_t instruction() const { return offset - (is_exact ? 0 : 1); }
};

struct Site {
  uint64_t id = 0;
  uint64_t object_size = 0;  ///< 0 for sizes too large for a slot.
  std::string policy;
  uint64_t jemalloc_bytes = 0;
  uint64_t cyclic_bytes = 0;
  uint64_t kernel_bytes = 0;  ///< What a site that calls mmap had mapped before its promotion.
  uint64_t common_bytes = 0;  ///< An estimate of what it has in spans that small sites share.
  int64_t bytes_per_hour = 0;
  std::vector<ReturnAddress> stack;
  uint64_t reused_bytes = 0;  ///< Leaked into a cyclic buffer, and since overlaid.
  uint64_t reclaimed_bytes = 0;
  bool is_mapping = false;
  bool has_many_callers = false;
  bool is_arena = false;  ///< Its stack begins with the arena's name (tools/inspect/symbols/arenas.h).
};

/// What one call stack of a script keeps.
struct ScriptStack {
  uint64_t kept_bytes = 0;
  uint64_t recyclable_bytes = 0;  ///< The part in objects that another line may have taken over.
  int64_t bytes_per_hour = 0;
  std::vector<ReturnAddress> stack;  ///< The native caller of malloc if there is one, and then the script's frames.
};

struct Script {
  std::string interpreter;
  uint64_t recycled_bytes = 0;  ///< Kept in objects that are known to have passed from one line to another.
  std::vector<ScriptStack> stacks{};
};

struct Span {
  uint64_t address = 0;
  uint64_t pages = 0;
  uint64_t site = 0;
  uint64_t slot_size = 0;
  SpanState state{};
  std::optional<report::Stay> reason;  ///< Why it was left where it is.
  uint64_t age_ms = 0;
  uint64_t live_bytes = 0;
  uint64_t live_pages = 0;
  uint64_t used_pages = 0;      ///< Those of them that the program has touched.
  uint64_t resident_pages = 0;  ///< Of a span that maps a file: those that have come back, or not yet left.
  uint64_t private_pages = 0;
  uint64_t cached_pages = 0;     ///< Those that have left, and that the kernel has not yet wanted.
  std::vector<uint32_t> frames;  ///< For each page of a merged span; 0 for none.
};

/// The misuses at one place.
struct Error {
  std::string kind;
  uint64_t count = 0;
  std::string what;
  std::string where;
  std::vector<ReturnAddress> stack;
  std::vector<ReturnAddress> allocated;
  std::vector<ReturnAddress> freed;
};

/// One point of the timeline.
struct Moment {
  uint64_t uptime_ms = 0;
  uint64_t span_bytes = 0;
  uint64_t merged_bytes = 0;
  uint64_t spilled_bytes = 0;
  uint64_t ended_bytes = 0;
  uint64_t anonymous_bytes = 0;               ///< Of the whole process; 0 if the report does not say.
  std::map<uint64_t, uint64_t> site_bytes{};  ///< The largest sites, with what is out of RAM or ended.
};

struct KeeperFacts {
  std::map<std::string, bool> features;
  uint64_t disk_limit_bytes = 0;
  int64_t disk_bytes_per_hour = 0;
  uint64_t mappings = 0;
  uint64_t mapping_budget = 0;
  uint64_t resident_frame_bytes = 0;
};

/// The limit that leaves the process the least headroom.
struct MemoryFacts {
  uint64_t limit_bytes = 0;
  uint64_t headroom_bytes = 0;
  bool is_cgroup = false;
  bool is_stated = false;
  uint64_t stale_ms = 0;
  uint64_t reserve_bytes = 0;  ///< As shortened for lack of headroom.
};

/// What one kind of holder has of the process's memory. Our sites count with what they have out of RAM.
struct Share {
  Holder holder{};
  uint64_t bytes = 0;
  std::optional<int64_t> bytes_per_hour;  ///< Known only where the runtime has a thread.
};

/// One process of a service.
struct Member {
  int pid = 0;
  std::string command;
  std::optional<Verdict> verdict;
};

/// The worst of their verdicts, with the figures of all.
std::optional<Verdict> verdict_of_all(const std::vector<Member>& members);

struct Report : Code {
  int pid = 0;
  std::string command;
  int64_t unix_time = 0;
  uint64_t uptime_ms = 0;
  uint64_t stale_ms = 0;
  std::string spill_dir;
  uint64_t anonymous_bytes = 0;
  uint64_t page_table_bytes = 0;
  uint64_t swapped_bytes = 0;
  uint64_t other_jemalloc_bytes = 0;
  std::map<std::string, uint64_t> counters;
  std::optional<KeeperFacts> keeper;  ///< Nothing if the runtime had no thread.
  std::optional<MemoryFacts> memory;
  std::vector<Share> shares;  ///< Empty if they could not be told.
  std::vector<Site> sites;
  std::optional<Script> script;
  std::map<uint64_t, uint64_t> reclaimed_in_common;  ///< By the size of the slots.
  std::vector<Span> spans;
  std::vector<Error> errors;
  std::vector<Moment> timeline;

  std::optional<Verdict> verdict;  ///< Nothing in a report from a release that gave none.
  std::vector<std::string> messages;
  std::vector<Member> members;  ///< Empty unless it is the sum of several processes.

  bool live = false;  ///< It came from a process, not a file.

  [[nodiscard]] uint64_t counter(const std::string& name) const {
    const auto found = counters.find(name);
    return found != counters.end() ? found->second : 0;
  }
};

/// Throws a Failure that names `origin` and what is wrong with `text`.
Report parse_report(const std::string& text, const std::string& origin);
/// The same for the answer that holds a verdict alone.
Verdict parse_verdict(const std::string& text, const std::string& origin);

}  // namespace stanch::inspect
