// stanch-inspect: shows the heap of a live process, or of a saved report.
#include <sys/ioctl.h>
#include <unistd.h>

#include <iostream>
#include <nlohmann/json.hpp>
#include <thread>

#include "tools/inspect/command_line.h"
#include "tools/inspect/exports/exports.h"
#include "tools/inspect/input/health.h"
#include "tools/inspect/input/service.h"
#include "tools/inspect/input/source.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/symbols/arenas.h"

namespace stanch::inspect {
namespace {

constexpr int kBroken = 3;
constexpr int kOutputVersion = 1;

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
      report = load_service(request.targets, !request.is_alone);
    } catch (const Failure&) {
      if (watched == 0 || !has_ended(watched)) throw;
      std::cerr << "stanch-inspect: process " << watched << " has ended\n";
      return;
    }
    if (report.live) watched = report.pid;
    if (request.view == "sites") name_arenas(report, symbolizer, request.display.full_stacks);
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

std::string exported(const Request& request) {
  Symbolizer symbolizer;
  const auto service = [&] {
    Report report = load_service(request.targets, !request.is_alone);
    name_arenas(report, symbolizer, false);
    return report;
  };
  if (request.view == "report") return html_page(service(), request.profile_file, symbolizer);
  if (request.view == "pprof") {
    if (request.output.empty() && isatty(STDOUT_FILENO) != 0)
      throw Failure("a heap profile is not text; name a file with --output");
    return heap_profile(service(), symbolizer);
  }
  std::vector<Report> reports = request.targets.empty() ? load_every_process() : std::vector<Report>();
  for (const std::string& target : request.targets) reports.push_back(load_report(target));
  for (Report& report : reports) name_arenas(report, symbolizer, false);
  return metrics_text(reports, symbolizer);
}

int answer(Request& request) {
  Json json;
  int status = 0;
  if (request.view == "symbolize") {
    serve_symbols(std::cin, std::cout);
  } else if (request.view == "health") {
    const std::vector<Member> members = load_health(request.targets, !request.is_alone);
    request.json ? void(json = health_json(members)) : print_health(std::cout, members);
    status = health_status(members);
  } else if (request.view == "leaks") {
    json = show_leaks(std::cout, request.leaks, request.display, request.json);
  } else if (request.view == "profile") {
    json = show_profile(std::cout, request.profile, request.display, request.json);
  } else if (request.view == "why") {
    json = show_why(std::cout, request.targets, request.running, request.display, request.json);
  } else if (request.view == "graph") {
    json = show_graph(std::cout, request.graph, request.json);
  } else if (request.view == "report" || request.view == "metrics" || request.view == "pprof") {
    write_export(request.output, exported(request));
  } else {
    show(request);
  }
  if (!json.is_null()) std::cout << json_text(json);
  if (!std::cout.flush()) throw Failure("cannot write the output");
  return request.graph.is_broken ? kBroken : status;
}

int inspect(std::span<char*> words) {
  std::variant<Request, int> parsed = parse_command_line(words);
  if (const int* status = std::get_if<int>(&parsed)) return *status;
  auto& request = std::get<Request>(parsed);
  try {
    return answer(request);
  } catch (const std::bad_alloc&) {
    const std::string& input = !request.graph.file.empty() ? request.graph.file
                               : !request.targets.empty()  ? request.targets.front()
                                                           : request.leaks.process;
    throw Failure(Line(Quoted{input}, " is too large for the memory that stanch-inspect may use").c_str());
  }
}

}  // namespace
}  // namespace stanch::inspect

int main(int argc, char** argv) {
  try {
    return stanch::inspect::inspect({argv, static_cast<size_t>(argc)});
  } catch (const std::exception& error) {
    std::cerr << "stanch-inspect: " << stanch::inspect::printable(error.what()) << '\n';
    return 1;
  }
}
