#include "base/options.h"

#include "base/option_values.h"
#include "base/pages.h"
#include "base/spelling.h"

namespace stanch {
namespace {

bool parse_switch(std::string_view value, bool& to) {
  return parse_choice(value, {{"on", true}, {"yes", true}, {"1", true}, {"off", false}, {"no", false}, {"0", false}},
                      to);
}

constexpr auto kOptions =
    std::to_array<OptionSpec>({
        {"MODE", "MODE", "hold", "hold, observe, enforce, train, check, trace, why or off",
         "hold keeps leaks out of RAM; observe only says what hold would do; enforce is hold that also drops invalid "
         "writes; train writes a profile; check reports errors; trace and why follow objects; off is jemalloc alone",
         [](Options& to, std::string_view value) {
           return parse_choice(value,
                               {{"hold", Mode::kHold},
                                {"observe", Mode::kObserve},
                                {"enforce", Mode::kEnforce},
                                {"train", Mode::kTrain},
                                {"check", Mode::kCheck},
                                {"trace", Mode::kTrace},
                                {"why", Mode::kWhy},
                                {"off", Mode::kOff}},
                               to.mode);
         }},
        {"PROFILE", "FILE", "none", "a file or none", "the profile that training adds to and the other modes apply",
         [](Options& to, std::string_view value) { return parse_path_or_none(value, to.profile); }, &Options::profile},
        {"CYCLIC", "RULE", "lost", "lost, reachable, bounded or off",
         "lost reuses only what a scan proves unreachable; reachable and bounded reuse without proof, and may overlay "
         "an "
         "object in use",
         [](Options& to, std::string_view value) {
           using enum CyclicRule;
           return parse_choice(
               value, {{"lost", kLost}, {"reachable", kReachable}, {"bounded", kBounded}, {"off", kOff}}, to.cyclic);
         }},
        {"RECLAIM", "lost|off", "off", "lost or off",
         "lost gives back the RAM and disk of growing sites' objects that two scans find unreachable",
         [](Options& to, std::string_view value) {
           return parse_choice(value, {{"lost", true}, {"off", false}}, to.reclaim);
         }},
        {"OBLIVIOUS", "LEVEL", "auto", "auto, writes, all or off",
         "writes drops invalid stores, as auto does except in hold mode; all also answers invalid reads and ends "
         "circular "
         "walks; off also ends random guards",
         [](Options& to, std::string_view value) {
           using enum Oblivious;
           return parse_choice(value, {{"auto", std::nullopt}, {"writes", kWrites}, {"all", kAll}, {"off", kOff}},
                               to.chosen_oblivious);
         }},
        {"GUARD_MS", "MS", "auto", "auto, off, or milliseconds from 1 to 86400000",
         "how often a random object gets guard pages; auto is 100 in enforce mode, and otherwise off",
         [](Options& to, std::string_view value) {
           if (Duration interval{}; parse_milliseconds(value, 24h, interval))
             return to.chosen_guard_interval = interval, true;
           return parse_choice(value, {{"auto", std::nullopt}, {"off", 0ns}, {"0", 0ns}}, to.chosen_guard_interval);
         }},
        {"GUARD_SIDE", "SIDE", "both", "both, end or start",
         "which end of an object meets its guard page; with both, one in four starts at it",
         [](Options& to, std::string_view value) {
           using enum GuardSide;
           return parse_choice(value, {{"both", kBoth}, {"end", kEnd}, {"start", kStart}}, to.guard);
         }},
        {"SUPPRESSIONS", "FILE", "none", "a file or none",
         "what check mode should not report, in Valgrind's format; it may be given several times",
         [](Options& to, std::string_view value) { return parse_path_or_none(value, to.suppressions); },
         &Options::suppressions},
        {"GEN_SUPPRESSIONS", "on|off", "off", "on or off; or all, yes or no", "print a suppression after each report",
         [](Options& to, std::string_view value) {
           return parse_switch(value, to.generates_suppressions) ||
                  parse_choice(value, {{"all", true}}, to.generates_suppressions);
         }},
        {"QUIET", "on|off", "off", "on or off", "print only errors and leaks, with no summaries",
         [](Options& to, std::string_view value) { return parse_switch(value, to.quiet); }},
        {"ERROR_EXITCODE", "N", "0", "a number from 0 to 255",
         "the exit status if check mode finds something; 0 keeps the program's own",
         [](Options& to, std::string_view value) {
           const std::optional<uint64_t> status = take_number(value);
           if (!status || *status > 255 || !value.empty()) return false;
           to.error_exit_status = static_cast<int>(*status);
           return true;
         }},
        {"UNINIT", "on|off", "off", "on or off", "check mode also traces objects, for reads of uninitialised bytes",
         [](Options& to, std::string_view value) { return parse_switch(value, to.uninit); }},
        {"SITES", "LIST", "auto", "auto, or functions, frames and a profile's site numbers with commas between",
         "the sites to trace",
         [](Options& to, std::string_view value) {
           if (value.size() >= sizeof(Path) - 16) return false;
           to.sites = same_letters(value, "auto") ? Path() : Path(value);
           return true;
         }},
        {"TRACE", "FILE", "none", "a file or none", "where the trace goes; %p stands for the process id",
         [](Options& to, std::string_view value) { return parse_path_or_none(value, to.trace); }, &Options::trace},
        {"TRACE_LIMIT", "SIZE", "1G", "a size of at least 64K", "the size at which a trace ends",
         [](Options& to, std::string_view value) {
           const std::optional<uint64_t> size = parse_size(value);
           return size >= 64 * kKiB && (to.trace_limit = *size) != 0;
         }},
        {"STALE_MS", "MS", "30000", "milliseconds from 1 to 86400000",
         "how long a growing site's page must go untouched before it leaves RAM",
         [](Options& to, std::string_view value) { return parse_milliseconds(value, 24h, to.stale); }},
        {"SPILL_DIR", "DIR", "/var/tmp", "a directory or none", "where stale pages go; none for no disk",
         [](Options& to, std::string_view value) { return parse_path_or_none(value, to.spill_dir); },
         &Options::spill_dir},
        {"SPILL_LIMIT", "SIZE", "auto", "auto or a size such as 500M (K, M, G or T)",
         "the most disk space that one process uses; auto is half of what is free",
         [](Options& to, std::string_view value) {
           const std::optional<uint64_t> size = parse_size(value);
           if (!size && !same_letters(value, "auto")) return false;
           to.spill_limit = size;
           return true;
         }},
        {"SPILL_DIR_LIMIT", "SIZE", "none", "none or a size such as 20G (K, M, G or T)",
         "the most disk space for all the processes that have this option and the same spill directory",
         [](Options& to, std::string_view value) {
           const std::optional<uint64_t> size = parse_size(value);
           if (!size && !same_letters(value, "none")) return false;
           to.spill_dir_limit = size;
           return true;
         }},
        {"MEMORY_LIMIT", "SIZE", "auto", "auto or a size of at least 8M, such as 512M (K, M, G or T)",
         "a memory limit that the process cannot see, as in a task on Amazon ECS",
         [](Options& to, std::string_view value) {
           const std::optional<uint64_t> size = parse_size(value);
           if (size ? *size < 8 * kMiB : !same_letters(value, "auto")) return false;
           to.memory_limit = size;
           return true;
         }},
        {"CACHE", "keep|drop", "keep", "keep or drop",
         "whether spilled pages stay in the page cache until the kernel wants the memory",
         [](Options& to, std::string_view value) {
           return parse_choice(value, {{"keep", true}, {"drop", false}}, to.keep_cache);
         }},
        {"UFFD", "auto|off", "auto", "auto or off", "off does without userfaultfd and io_uring",
         [](Options& to, std::string_view value) {
           return parse_choice(value, {{"auto", true}, {"off", false}}, to.uffd);
         }},
        {"PAUSE", "auto|off", "auto", "auto or off", "off forbids stopping the program's threads through ptrace",
         [](Options& to, std::string_view value) {
           return parse_choice(value, {{"auto", true}, {"off", false}}, to.pause);
         }},
        {"RESTART", "SIGNAL", "off", "off, or a signal's name or number, such as TERM",
         "the signal that a process is sent, once, when only a restart can save it",
         [](Options& to, std::string_view value) { return parse_signal_or_off(value, to.restart_signal); }},
        {"REPORT", "FILE", "none", "a file or none",
         "where to keep a report for stanch-inspect; %p stands for the process id",
         [](Options& to, std::string_view value) { return parse_path_or_none(value, to.report); }, &Options::report},
        {"SCRIPTS", "on|off", "off", "on or off",
         "reports also name the lines of a Python or Ruby script that keep memory",
         [](Options& to, std::string_view value) { return parse_switch(value, to.scripts); }},
        {"LOG", "FILE", "stderr", "stderr, off or a file", "where the runtime's few messages go",
         [](Options& to, std::string_view value) {
           if (parse_choice(value, {{"stderr", true}, {"off", false}, {"none", false}}, to.log_enabled)) {
             to.log_file = {};
             return true;
           }
           return parse_path(value, to.log_file) && (to.log_enabled = true);
         },
         &Options::log_file},
    });

/// Other software shares the prefix, so an unknown name is worth a line only when it is nearly one of ours.
const OptionSpec* near_miss(std::string_view name) {
  for (const OptionSpec& spec : kOptions) {
    if (is_nearly(name, spec.name)) return &spec;
  }
  return nullptr;
}

/// Calls `visit(name, value, spec)` for each variable with our prefix. `spec` is null for an unknown name.
template <class Visit>
void for_each_variable(const char* const* environment, Visit visit) {
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    if (**environment != kOptionPrefix.front()) continue;
    std::string_view value = *environment;
    if (!value.starts_with(kOptionPrefix)) continue;
    value.remove_prefix(kOptionPrefix.size());
    const std::string_view name = take_until(value, '=');
    const auto* spec = std::ranges::find(kOptions, name, &OptionSpec::name);
    visit(name, value, spec != kOptions.end() ? spec : nullptr);
  }
}

}  // namespace

std::span<const OptionSpec> option_specs() { return kOptions; }

bool set_option(Options& to, const OptionSpec& spec, std::string_view value) {
  value = trim(value);
  return spec.store(to, value.empty() ? spec.fallback : value);
}

void read_options(Options& to, const char* const* environment, void (*complain)(std::string_view line)) {
  for (const OptionSpec& spec : kOptions) spec.store(to, spec.fallback);
  bool all_good = true;
  for_each_variable(environment, [&](std::string_view, std::string_view value, const OptionSpec* spec) {
    all_good &= spec != nullptr && set_option(to, *spec, value);
  });
  if (all_good) return;

  // Complaints come last, because one of the options says where they go.
  for_each_variable(environment, [&](std::string_view name, std::string_view value, const OptionSpec* spec) {
    if (spec != nullptr) {
      if (set_option(to, *spec, value)) return;
      complain(Line(kOptionPrefix, name, '=', Quoted{value}, " is not valid: expected ", spec->valid, "; using ",
                    spec->fallback)
                   .view());
    } else if (const OptionSpec* meant = near_miss(name)) {
      complain(Line("ignoring ", Quoted{Text<64>(kOptionPrefix, name).view()}, ": did you mean ", kOptionPrefix,
                    meant->name, '?')
                   .view());
    }
  });
}

}  // namespace stanch
