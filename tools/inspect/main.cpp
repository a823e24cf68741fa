// stanch-inspect: shows the heap of a live process, or of a saved report.
#include <sys/ioctl.h>
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <iostream>
#include <nlohmann/json.hpp>
#include <thread>

#include "tools/inspect/leaks_view.h"
#include "tools/inspect/profile_view.h"
#include "tools/inspect/source.h"
#include "tools/inspect/trace_views.h"
#include "tools/inspect/views.h"
#include "tools/inspect/words.h"

namespace stanch::inspect {
namespace {

constexpr int kUsageError = 2;
constexpr int kBroken = 3;
constexpr int kOutputVersion = 1;

struct Request {
  std::string view;
  std::string target;
  Display display;
  bool json = false;
  bool watch = false;
  double interval = 2;
  LeakRequest leaks;
  ProfileRequest profile;
  std::vector<std::string> findings;
  GraphRequest graph;
};

CLI::App& add_command(CLI::App& app, Request& request, const std::string& name, const std::string& help) {
  CLI::App& command = *app.add_subcommand(name, help);
  command.callback([&request, name] { request.view = name; });
  command.add_flag("--json", request.json, "Print JSON");
  return command;
}

CLI::App& add_view(CLI::App& app, Request& request, const std::string& name, const std::string& help) {
  CLI::App& view = add_command(app, request, name, help);
  view.add_option("target", request.target, "A process id, or a report saved through RUNTIME_REPORT")
      ->required()
      ->type_name("PID|FILE");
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
  with_rows(add_command(app, request, "why", "Show again what stanch why --trace FILE has found"), request.display)
      .add_option("files", request.findings, "Its files")
      ->required()
      ->type_name("FILE");
  GraphRequest& wanted = request.graph;
  CLI::App& graph = add_command(app, request, "graph", "Draw a trace's heap for Graphviz, roll it back, or check it");
  graph.add_option("file", wanted.file, "A trace from stanch trace")->required()->type_name("FILE");
  graph.add_option("--at", wanted.moment, "A time, a mark or end (default: before the final frees)")
      ->type_name("MOMENT");
  graph
      .add_option("--check", wanted.constraints,
                  "points SITE+OFFSET SITE, mirror SITE+OFFSET SITE+OFFSET, or acyclic SITE+OFFSET")
      ->type_name("CONSTRAINT")
      ->allow_extra_args(false);
  graph.add_option("--fold", wanted.fold_above, "Fold by site above N nodes (default 200)")->type_name("N");
  graph.add_flag_callback(
      "--all", [&] { wanted.fold_above = SIZE_MAX; }, "Never fold");
  graph.add_flag("--freed", wanted.with_freed, "Also show the freed nodes that nothing points to");
  graph.add_flag("!--no-split", wanted.splits, "Do not split a block where pointers point into it");
  graph.add_flag("--events", wanted.lists_events, "List the trace's events instead");
}

std::string json_text(const Json& members, bool one_line = false) {
  Json json{{"version", kOutputVersion}};
  json.update(members);
  return json.dump(one_line ? -1 : 2, ' ', true, Json::error_handler_t::replace) + '\n';
}

std::string render(const Request& request, const Report& report, Symbolizer& symbolizer) {
  std::ostringstream out;
  if (request.json) {
    Json json{{"pid", report.pid}, {"command", report.command}, {"unix_time", report.unix_time}};
    json.update(request.view == "status"   ? status_json(report)
                : request.view == "sites"  ? sites_json(report, request.display, symbolizer)
                : request.view == "errors" ? errors_json(report, request.display, symbolizer)
                                           : pages_json(report, request.display));
    out << json_text(json, request.watch);
  } else if (request.view == "status") {
    print_status(out, report);
  } else if (request.view == "sites") {
    print_sites(out, report, request.display, symbolizer);
  } else if (request.view == "errors") {
    print_errors(out, report, request.display, symbolizer);
  } else {
    print_pages(out, report, request.display);
  }
  return out.str();
}

/// Clears the terminal, and cuts `text` to its height so that the top stays in view.
std::string as_screen(const std::string& text, size_t height) {
  size_t end = 0;
  for (size_t line = 1; end < text.size() && line != height; ++line) end = text.find('\n', end) + 1;
  return "\x1b[H\x1b[2J" + text.substr(0, end);
}

void show(Request& request) {
  const bool terminal = isatty(STDOUT_FILENO) != 0;
  const char* kind = getenv("TERM");
  const char* no_colour = getenv("NO_COLOR");
  const bool capable = terminal && (kind == nullptr || std::string_view(kind) != "dumb");
  request.display.colour = capable && (no_colour == nullptr || *no_colour == '\0');

  Symbolizer symbolizer;
  int watched = 0;
  for (bool first = true;; first = false) {
    winsize window{};
    if (terminal && ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col != 0)
      request.display.width = window.ws_col;
    Report report;
    try {
      report = load_report(request.target);
    } catch (const Failure&) {
      if (watched == 0 || !has_ended(watched)) throw;
      std::cerr << "stanch-inspect: process " << watched << " has ended\n";
      return;
    }
    if (report.live) watched = report.pid;
    const std::optional<uint64_t> site = request.display.site;
    if (first && site && std::ranges::find(report.sites, *site, &Site::id) == report.sites.end()) {
      throw Failure("there is no site " + std::to_string(*site) + "; \"stanch-inspect sites\" lists them");
    }
    const std::string text = render(request, report, symbolizer);
    const bool redraw = request.watch && !request.json;
    std::cout << (redraw && capable  ? as_screen(text, window.ws_row)
                  : redraw && !first ? '\n' + text
                                     : text)
              << std::flush;
    if (!std::cout) throw Failure("cannot write the output");
    if (!request.watch) return;
    std::this_thread::sleep_for(std::chrono::duration<double>(request.interval));
  }
}

void answer(Request& request) {
  Json json;
  if (request.view == "symbolize") {
    serve_symbols(std::cin, std::cout);
  } else if (request.view == "leaks") {
    json = show_leaks(std::cout, request.leaks, request.display, request.json);
  } else if (request.view == "profile") {
    json = show_profile(std::cout, request.profile, request.display, request.json);
  } else if (request.view == "why") {
    json = show_why(std::cout, request.findings, request.display, request.json);
  } else if (request.view == "graph") {
    json = show_graph(std::cout, request.graph, request.json);
  } else {
    show(request);
  }
  if (!json.is_null()) std::cout << json_text(json);
}

int inspect(int argc, char** argv) {
  CLI::App app("Shows what Stanch holds in a live process, or in a saved report.", "stanch-inspect");
  app.set_version_flag("--version", "stanch-inspect " STANCH_VERSION);
  app.require_subcommand(1);
  Request request;
  add_view(app, request, "status", "What is saved, what it cost, and how long the disk will last");
  with_rows(add_view(app, request, "sites", "Where the memory is allocated, fastest growth first"), request.display);
  with_rows(add_view(app, request, "pages", "The page map: spans, their states, and shared frames"), request.display);
  with_rows(add_view(app, request, "errors", "Dropped writes and heap errors, by place"), request.display);
  add_leaks(app, request);
  add_profile(app, request);
  add_trace_views(app, request);
  add_command(app, request, "symbolize", "For the runtime's own use").group("");
  try {
    if (argc == 1) throw CLI::CallForHelp();
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  answer(request);
  if (!std::cout.flush()) throw Failure("cannot write the output");
  return request.graph.is_broken ? kBroken : 0;
}

}  // namespace
}  // namespace stanch::inspect

int main(int argc, char** argv) {
  try {
    return stanch::inspect::inspect(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "stanch-inspect: " << stanch::inspect::printable(error.what()) << '\n';
    return 1;
  }
}
