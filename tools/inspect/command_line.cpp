#include "tools/inspect/command_line.h"

#include <iostream>
#include "tools/self_description.h"
#include "tools/suggestions.h"

namespace stanch::inspect {
namespace {

constexpr int kUsageError = 2;

constexpr std::string_view kManualEnd = R"(.SH EXIT STATUS
0 on success, 1 on a failure, 2 for a wrong command line, 3 if a constraint on a graph is broken, and 4 if health finds that a process needs a restart.
.SH SEE ALSO
.BR stanch (1),
and the manual in share/doc/stanch/docs.
)";

CLI::App& add_command(CLI::App& app, Request& request, const std::string& name, const std::string& help) {
  CLI::App& command = *app.add_subcommand(name, help);
  command.callback([&request, name] { request.view = name; });
  command.add_flag("--json", request.json, "Print JSON");
  return command;
}

/// The page map and the errors are of one process, and the rest of a whole service.
void add_targets(CLI::App& command, Request& request) {
  const bool takes_one = command.get_name() == "pages" || command.get_name() == "errors";
  CLI::Option* targets =
      command.add_option(takes_one ? "target" : "targets", request.targets,
                         takes_one ? "A process id, or a report saved through RUNTIME_REPORT"
                                   : "Process ids, each with its descendants, or reports saved through RUNTIME_REPORT");
  targets->required()->type_name("PID|FILE");
  if (takes_one) {
    targets->expected(1)->allow_extra_args(false)->each([&](const std::string&) { request.is_alone = true; });
  } else {
    command.add_flag("--alone", request.is_alone, "Leave out the descendants");
  }
}

CLI::App& add_view(CLI::App& app, Request& request, const std::string& name, const std::string& help) {
  CLI::App& view = add_command(app, request, name, help);
  add_targets(view, request);
  view.add_flag("-w,--watch", request.watch,
                "Read again and again, until the process ends; JSON is then one line each");
  view.add_option("--interval", request.interval, "Seconds between readings (default 2)")
      ->check(CLI::Range(0.05, 86400.0))
      ->type_name("SECONDS");
  return view;
}

CLI::App& with_rows(CLI::App& view, Display& display) {
  view.add_option_function<size_t>(
          "--top", [&](size_t rows) { display.rows = rows; }, "List at most N rows")
      ->check(CLI::Range(1, INT32_MAX))
      ->type_name("N");
  view.add_flag_callback(
      "--all", [&] { display.rows = SIZE_MAX; }, "List every row");
  view.add_option_function<uint64_t>(
          "--site", [&](uint64_t site) { display.site = site; }, "Show one site")
      ->type_name("ID");
  view.add_flag("--full-stacks", display.full_stacks,
                "Show the standard library's frames, wrappers and whole template arguments");
  return view;
}

void add_leaks(CLI::App& app, Request& request) {
  CLI::App& leaks = with_rows(
      add_command(app, request, "leaks", "Scan a live process for memory that nothing points to"), request.display);
  leaks.add_option("process", request.leaks.process, "A process id")->required()->type_name("PID");
  leaks.add_flag("--new", request.leaks.only_new, "Show only what has been added since the last scan");
  leaks.add_flag("--reachable", request.leaks.with_reachable, "Also list sites whose objects are all reachable");
}

void add_profile(CLI::App& app, Request& request) {
  CLI::App& profile = with_rows(add_command(app, request, "profile", "Explain each site's verdict, and merge profiles"),
                                request.display);
  profile.add_option("files", request.profile.files, "Profiles from stanch train")->required()->type_name("FILE");
  profile.add_option("-o,--output", request.profile.output, "Add them all to this profile")->type_name("FILE");
  const OptionSpec& spec = *std::ranges::find(option_specs(), "CYCLIC", &OptionSpec::name);
  const auto store = [&](const std::string& value) {
    if (!set_option(options, spec, value))
      throw CLI::ValidationError("--cyclic", Line(Quoted{value}, " is not valid: expected ", spec.valid).c_str());
    request.profile.rule = options.cyclic;
  };
  profile.add_option_function<std::string>("--cyclic", store, "Judge as RUNTIME_CYCLIC=RULE does (default lost)")
      ->type_name("RULE");
}

void add_trace_views(CLI::App& app, Request& request) {
  CLI::App& why =
      with_rows(add_command(app, request, "why", "Show again what stanch why --trace FILE has found"), request.display);
  why.add_option("files", request.targets, "Its files")->type_name("FILE");
  why.add_option("--running", request.running)->group("")->allow_extra_args(false);
  why.parse_complete_callback([&request] {
    if (request.targets.empty() && request.running.empty()) throw CLI::RequiredError("files");
  });
  GraphRequest& wanted = request.graph;
  CLI::App& graph = add_command(app, request, "graph", "Draw a trace's heap for Graphviz, roll it back, or check it");
  graph.add_option("file", wanted.file, "A trace from stanch trace")->required()->type_name("FILE");
  graph
      .add_option("--at", wanted.moment,
                  "A time, a mark or end (default: before the teardown, or for --check the whole trace)")
      ->type_name("MOMENT");
  graph
      .add_option("--check", wanted.constraints,
                  "points SITE+OFFSET SITE, mirror SITE+OFFSET SITE+OFFSET, acyclic SITE+OFFSET, or bounds SITE")
      ->type_name("CONSTRAINT")
      ->allow_extra_args(false);
  graph.add_option("--fold", wanted.fold_above, "Fold by type above N nodes (default 200)")->type_name("N");
  graph.add_flag_callback(
      "--all", [&] { wanted.fold_above = SIZE_MAX; }, "Never fold");
  graph.add_flag("--freed", wanted.with_freed, "Also show the freed nodes that nothing points to");
  graph.add_flag("!--no-split", wanted.splits, "Do not split a block where pointers point into it");
  graph.add_flag("--events", wanted.lists_events, "List the trace's events instead");
}

CLI::App& add_export(CLI::App& app, Request& request, const std::string& name, const std::string& help) {
  CLI::App& command = *app.add_subcommand(name, help);
  command.callback([&request, name] { request.view = name; });
  command.add_option("-o,--output", request.output, "Write this file, in one step, instead of standard output")
      ->type_name("FILE");
  if (name != "metrics") add_targets(command, request);
  return command;
}

void add_exports(CLI::App& app, Request& request) {
  add_export(app, request, "report", "One self-contained HTML page")
      .add_option("--profile", request.profile_file, "Also show this profile's verdicts")
      ->type_name("FILE");
  add_export(app, request, "metrics", "Metrics for Prometheus's node exporter")
      .add_option("targets", request.targets, "Process ids or saved reports (default: every process under Stanch)")
      ->type_name("PID|FILE");
  add_export(app, request, "pprof", "A heap profile for pprof");
}

}  // namespace

std::variant<Request, int> parse_command_line(std::span<char*> words) {
  CLI::App app("Shows what Stanch holds in a live process, or in a saved report.", "stanch-inspect");
  app.set_version_flag("--version", "stanch-inspect " STANCH_VERSION);
  app.require_subcommand(1);
  Request request;
  add_targets(
      add_command(app, request, "health", "The verdict, in one line; it exits with 0 while no restart is needed"),
      request);
  add_view(app, request, "status", "What is saved, what it cost, and how long the disk will last");
  with_rows(add_view(app, request, "sites", "Where the memory is allocated, fastest growth first"), request.display);
  with_rows(add_view(app, request, "pages", "The page map: spans, their states, and shared frames"), request.display);
  with_rows(add_view(app, request, "errors", "Dropped writes and heap errors, by place"), request.display);
  add_leaks(app, request);
  add_profile(app, request);
  add_trace_views(app, request);
  add_exports(app, request);
  add_command(app, request, "symbolize", "For the runtime's own use").group("");
  if (tools::SelfDescription(app, kManualEnd).answer(words)) return 0;
  if (const std::string suggestion = tools::suggest_command(app, words); !suggestion.empty()) {
    std::cerr << suggestion << '\n';
    return kUsageError;
  }
  try {
    if (words.size() == 1) throw CLI::CallForHelp();
    app.parse(static_cast<int>(words.size()), words.data());
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  return request;
}

}  // namespace stanch::inspect
