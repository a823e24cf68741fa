#include "runtime/host/anonymous.h"

#include <cstring>

#include "base/bounded_vector.h"
#include "base/kernel/pinning.h"
#include "base/kernel/proc.h"
#include "base/kernel/remap.h"
#include "base/kernel/seccomp.h"
#include "base/lone_thread.h"
#include "base/thread.h"
#include "base/vector.h"
#include "policies/heap/span.h"
#include "policies/keeper/keeper.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/precautions.h"
#include "runtime/process/process.h"

namespace stanch {
namespace {

/// What the host has set on a mapping, and a new one in its place would lack.
struct Attributes {
  int protection = PROT_READ | PROT_WRITE;
  int key = 0;
  BoundedVector<int, 4> advice{};
  bool is_locked = false;

  void read(std::string_view smaps_line) {
    constexpr std::array<std::pair<std::string_view, int>, 4> kFlags{
        {{"dc", MADV_DONTFORK}, {"dd", MADV_DONTDUMP}, {"hg", MADV_HUGEPAGE}, {"mg", MADV_MERGEABLE}}};
    const std::string_view label = take_word(smaps_line);
    if (label == "ProtectionKey:") key = static_cast<int>(leading_number(trim(smaps_line)).value_or(0));
    while (label == "VmFlags:" && !smaps_line.empty()) {
      const std::string_view flag = take_word(smaps_line);
      is_locked = is_locked || flag == "lo";
      for (const auto& [name, value] : kFlags) {
        if (flag == name) advice.push_back(value);
      }
    }
  }

  void apply(PageRange range) const {
    for (const int each : advice) sys::advise(range, each);
    if (is_locked) sys::raw(SYS_mlock, sys::word(range.begin), sys::word(range.size));
    sys::raw(key != 0 ? SYS_pkey_mprotect : SYS_mprotect, sys::word(range.begin), sys::word(range.size), protection,
             key);
  }
};

/// What one private mapping has of a range.
struct Part {
  PageRange range;
  bool is_spilled;
  Attributes attributes;
};

/// Adds the parts that are anonymous or of a spill file. For a thread that may open a file.
bool read_parts(PageRange range, Vector<Part>& parts) {
  bool is_in_part = false;
  const auto read_line = [&](std::string_view text) {
    if (!proc::is_smaps_heading(text)) return is_in_part ? parts.back().attributes.read(text) : void();
    const proc::MapsLine line(text);
    const PageRange part = line.range.overlap_with(range);
    const Span* span = part.size != 0 ? span_of(part.begin) : nullptr;
    const bool is_spilled = line.name.ends_with("(deleted)") && span != nullptr && !span->has_lost(part.begin);
    is_in_part = part.size != 0 && line.permissions.ends_with('p') && (is_spilled || !line.name.starts_with('/')) &&
                 parts.push_back({part, is_spilled, {line.protection()}});
  };
  return proc::for_each_smaps_line("/proc/thread-self/smaps", read_line, address_of(range.end())) && !parts.failed();
}

template <class Work>
bool ask_keeper(Work work) {
  const Inside inside;
  return inside && process::may_stop_keeper() && keeper_thread::run_on_keeper(work);
}

/// For work that needs a file while there can be no keeper, as when another thread is changing the process's user.
template <class Work>
bool run_on_new_thread(Work work) {
  const Inside inside;
  Thread thread;
  const auto body = [](void* argument) { (*static_cast<Work*>(argument))(); };
  if (!inside || seccomp::missing_essential() ||
      thread.start("stanch-reader", Thread::Kind::kOwnDescriptors, body, &work) != 0)
    return false;
  thread.join();
  return true;
}

/// Reading smaps is slow, so plain memory is taken as one part. False if the parts cannot be told.
bool list_parts(PageRange range, bool may_have_attributes, Vector<Part>& parts) {
  if (!may_have_attributes) return parts.push_back({range, true, {}});
  bool is_known = false;
  const auto read = [&] { is_known = read_parts(range, parts); };
  return (run_if_alone(read) || ask_keeper([&](Keeper&) { read(); }) || run_on_new_thread(read)) && is_known;
}

/// A copy of the part's bytes, or an empty mapping.
Mapping copy_of(const Part& part) {
  const PageRange range = part.range;
  const auto protect = [&](int protection) {
    if ((part.attributes.protection & PROT_READ) == 0)
      sys::raw(SYS_mprotect, sys::word(range.begin), sys::word(range.size), protection);
  };
  protect(PROT_READ);
  Mapping copy = sys::advise(range, MADV_POPULATE_READ) ? Mapping::anonymous(range.size) : Mapping();
  for (size_t page = 0; copy && page < range.pages(); ++page) {
    if (!page_is_zero(range.page(page))) std::memcpy(copy.page(page), range.page(page), kPageSize);
  }
  protect(part.attributes.protection);
  return copy;
}

/// Puts `memory` in the part's place, in one step as far as other threads can tell.
bool replace(const Part& part, Mapping memory) {
  if (memory) part.attributes.apply(memory.range());
  return memory && move_over(memory, part.range);
}

/// For a paused host. Unlike memory that is moved into place, a fresh mapping joins its neighbours.
bool refill_anonymously(const Part& part) {
  Mapping copy = copy_of(part);
  if (!copy || !Space::wipe(part.range, true)) return replace(part, std::move(copy));
  for (size_t page = 0; page < part.range.pages(); ++page) {
    if (!page_is_zero(copy.page(page))) std::memcpy(part.range.page(page), copy.page(page), kPageSize);
  }
  part.attributes.apply(part.range);
  return true;
}

/// Calls `visit(run)` for each run in `range` that may map a file, until it returns false.
template <class Visit>
bool all_file_runs_in(PageRange range, Visit visit) {
  bool goes_on = true;
  for_each_span_in(range, [&](Span& span) {
    if (goes_on && span.run.file_backed && !span.run.is_anonymous_again && !span.run.is_unmapped)
      goes_on = visit(span.run);
  });
  return goes_on;
}

/// For the keeper.
bool make_run_anonymous(Keeper& keeper, Run& run, Pause::Need need) {
  // Nothing may be allocated in a pause, so there is room for a part on each page.
  Vector<Part> parts;
  if (run.shared || !parts.resize(run.range.pages())) return false;
  sys::advise(run.range, MADV_WILLNEED);
  sys::advise(run.range, MADV_POPULATE_READ);  // Before the pause, which should not wait for the disk.
  keeper.look_for_writers();
  // Where io_uring refuses to pin the pages of a file, whatever it has pinned is elsewhere.
  const bool may_be_pinned = pins_private_file_pages();
  for (int tries = need == Pause::Need::kOptional ? 1 : 8; tries-- > 0; sleep_for(1ms)) {
    const Pause pause(need);
    if (!pause) continue;
    if (keeper.has_writers_despite(pause, may_be_pinned) || Pause::is_in_use(run.range)) break;
    // Until the pause, another thread could have changed a protection.
    parts.clear();
    if (!(run.has_attributes ? read_parts(run.range, parts) : parts.push_back({run.range, true, {}}))) break;
    return run.is_anonymous_again = std::ranges::all_of(
               parts, [](const Part& part) { return !part.is_spilled || refill_anonymously(part); });
  }
  return false;
}

bool make_anonymous(PageRange range, Pause::Need need) {
  bool is_done = !may_map_file(range);
  if (is_done) return true;
  ask_keeper([&](Keeper& keeper) {
    is_done = all_file_runs_in(range, [&](Run& run) { return make_run_anonymous(keeper, run, need); });
  });
  return is_done;
}

bool replace_with_zeros(Run& run, PageRange range) {
  Vector<Part> parts;
  const bool is_done =
      list_parts(range, run.has_attributes, parts) && std::ranges::all_of(parts, [&](const Part& part) {
        return !part.is_spilled || (run.has_attributes ? replace(part, Mapping::anonymous(part.range.size))
                                                       : Space::wipe(part.range, true));
      });
  if (is_done && range.size == run.range.size) run.is_anonymous_again = true;
  return is_done;
}

}  // namespace

bool may_map_file(PageRange range) {
  return !all_file_runs_in(range, [](Run&) { return false; });
}

bool make_anonymous(PageRange range) { return make_anonymous(range, Pause::Need::kScan); }

Zeroing prepare_to_zero(PageRange range) {
  // Zeros in the middle of a file's mapping cost two more mappings, and an allocator may ask for them page by page. So
  // for a small range the whole span is made anonymous if no thread would notice, and otherwise only so many are split.
  constexpr size_t kLargestSmall = 4 * kBlockSize;
  constexpr int kMostSmallSplits = 64;
  static constinit std::atomic<int> small_splits{0};
  static constinit std::atomic<Time> next_pause{Time{}};
  const bool splits = range.size < kLargestSmall && !all_file_runs_in(range, [&](Run& run) {
                        return run.range.overlap_with(range).size == run.range.size;
                      });
  if (splits && now() >= next_pause.load()) {
    const Time began = now();
    if (make_anonymous(range, Pause::Need::kOptional)) return Zeroing::kLeftToKernel;
    next_pause = now() + (now() - began) * 50;
  }

  size_t plain_bytes = 0;
  for_each_span_in(
      range, [&](Span& span) { plain_bytes += span.run.has_attributes ? 0 : span.run.range.overlap_with(range).size; });
  const bool is_plain = plain_bytes == range.size;
  const bool may_split = !splits || !is_plain || small_splits.load() < kMostSmallSplits;
  if (splits && may_split) ++small_splits;
  if (may_split &&
      all_file_runs_in(range, [&](Run& run) { return replace_with_zeros(run, run.range.overlap_with(range)); }))
    return Zeroing::kLeftToKernel;
  if (!is_plain || !sys::advise(range, MADV_POPULATE_WRITE)) return Zeroing::kFailed;
  std::memset(range.begin, 0, range.size);
  return Zeroing::kDone;
}

bool make_one_anonymous_mapping(PageRange range, bool may_have_attributes) {
  Vector<Part> parts;
  if (!list_parts(range, may_have_attributes, parts)) return false;
  size_t alike = 0;
  for (const Part& part : parts)
    alike += part.attributes.protection == parts[0].attributes.protection ? part.range.size : 0;
  if (alike == range.size && parts.size() > 1) {
    const Part whole{range, true, parts[0].attributes};
    return replace(whole, copy_of(whole));
  }
  // If the host has split it or replaced part of it, the kernel answers as it would without us.
  return std::ranges::all_of(parts, [](const Part& part) { return !part.is_spilled || replace(part, copy_of(part)); });
}

}  // namespace stanch
