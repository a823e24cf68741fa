// stanch-inspect: shows the heap of a live process, or of a saved report.
#include <sys/ioctl.h>
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <iostream>
#include <nlohmann/json.hpp>
#include <thread>

#include "tools/inspect/source.h"
#include "tools/inspect/views.h"
#include "tools/inspect/words.h"

namespace stanch::inspect {
namespace {

constexpr int kUsageError = 2;
constexpr int kOutputVersion = 1;

struct Request {
  std::string view;
  std::string target;
  Display display;
  bool json = false;
  bool watch = false;
  double interval = 2;
};

void add_view(CLI::App& app, Request& request, const std::string& name, const std::string& help, bool lists) {
  CLI::App& view = *app.add_subcommand(name, help);
  view.callback([&request, name] { request.view = name; });
  view.add_option("target", request.target, "A process id, or a report saved through RUNTIME_REPORT")
      ->required()
      ->type_name("PID|FILE");
  view.add_flag("--json", request.json, "Print JSON, on one line for each reading with --watch");
  view.add_flag("-w,--watch", request.watch, "Read again and again, until the process ends");
  view.add_option("--interval", request.interval, "Seconds between readings (default 2)")
      ->check(CLI::Range(0.05, 86400.0))
      ->type_name("SECONDS");
  if (!lists) return;
  Display& display = request.display;
  view.add_option_function<size_t>(
          "--top", [&](size_t rows) { display.rows = rows; }, "List at most N rows")
      ->check(CLI::Range(1, INT32_MAX))
      ->type_name("N");
  view.add_flag_callback(
      "--all", [&] { display.rows = SIZE_MAX; }, "List every row");
  view.add_option_function<uint64_t>(
          "--site", [&](uint64_t site) { display.site = site; }, "Show one site")
      ->type_name("ID");
}

std::string render(const Request& request, const Report& report, Symbolizer& symbolizer) {
  std::ostringstream out;
  if (request.json) {
    Json json{
        {"version", kOutputVersion}, {"pid", report.pid}, {"command", report.command}, {"unix_time", report.unix_time}};
    json.update(request.view == "status"  ? status_json(report)
                : request.view == "sites" ? sites_json(report, request.display, symbolizer)
                                          : pages_json(report, request.display));
    out << json.dump(request.watch ? -1 : 2, ' ', true, Json::error_handler_t::replace) << '\n';
  } else if (request.view == "status") {
    print_status(out, report);
  } else if (request.view == "sites") {
    print_sites(out, report, request.display, symbolizer);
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

int inspect(int argc, char** argv) {
  CLI::App app("Shows what Stanch holds in a live process, or in a saved report.", "stanch-inspect");
  app.set_version_flag("--version", "stanch-inspect " STANCH_VERSION);
  app.require_subcommand(1);
  Request request;
  add_view(app, request, "status", "What is saved, what it cost, and how long the disk will last", false);
  add_view(app, request, "sites", "Where the memory is allocated, fastest growth first", true);
  add_view(app, request, "pages", "The page map: spans, their states, and shared frames", true);
  try {
    if (argc == 1) throw CLI::CallForHelp();
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  show(request);
  return 0;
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
