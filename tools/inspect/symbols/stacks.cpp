#include "tools/inspect/symbols/stacks.h"

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

Json or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

}  // namespace

std::string StackPrinter::place(const Frame& frame, const char* gap) {
  const auto& [address, source, owner] = frame;
  if (address.named) {
    return printable(source.function) +
           (source.file.empty() ? "" : gap + printable(source.file) + ':' + std::to_string(source.line));
  }
  const std::string function =
      source.function.empty() ? "" : printable(is_full_ ? source.function : short_name(source.function)) + gap;
  if (!source.file.empty())
    return function + printable(source.file) + (source.line != 0 ? ':' + std::to_string(source.line) : "");
  if (!address.module) return function + hex_text(address.offset);
  stripped_.insert(*address.module);
  return function + printable(std::string(file_name_of(code_.modules[*address.module].path))) + '+' +
         hex_text(address.offset);
}

std::string StackPrinter::statement(std::span<const Frame> frames) {
  return frames.empty() ? "unknown" : place(user_frame(frames));
}

Frames StackPrinter::shown(std::span<const Frame> frames, size_t depth) const {
  Frames kept;
  const Frame* user = frames.empty() ? nullptr : &user_frame(frames);
  for (const Frame& frame : frames) {
    if (!is_full_ && kept.size() >= depth && &frame > user) break;
    if (is_full_ || frame.is_worth_showing() || !user->is_worth_showing()) kept.push_back(frame);
    if (frame.source.function == "main" && !frame.address.named) break;
  }
  return kept;
}

void StackPrinter::print(std::ostream& out, std::span<const Frame> frames, size_t depth) {
  for (const Frame& frame : shown(frames, depth))
    out << "      " << place(frame, "  ") << (frame.source.inlined ? " (inlined)\n" : "\n");
}

void StackPrinter::print_stripped(std::ostream& out) const {
  if (!stripped_.empty()) out << "\nFrames without a line are in:\n";
  for (const size_t index : stripped_) {
    const Module& module = code_.modules[index];
    out << "  " << printable(module.path) << "  build id "
        << (module.build_id.empty() ? "none" : printable(module.build_id)) << '\n';
  }
}

Json StackPrinter::json(std::span<const Frame> frames) const {
  Json all = Json::array();
  for (const auto& [address, source, owner] : frames) {
    const Module module = address.module ? code_.modules[*address.module] : Module{};
    all.push_back({{"function", or_null(source.function)},
                   {"file", or_null(source.file)},
                   {"line", source.file.empty() || source.line == 0 ? Json() : Json(source.line)},
                   {"inlined", source.inlined},
                   {"module", or_null(module.path)},
                   {"offset", address.named ? Json() : Json(hex_text(address.offset))},
                   {"build_id", or_null(module.build_id)},
                   {"is_users", false}});
  }
  if (!frames.empty()) all[static_cast<size_t>(&user_frame(frames) - frames.data())]["is_users"] = true;
  return all;
}

Json StackPrinter::json(std::span<const ReturnAddress> stack) { return json(frames(stack)); }

void serve_symbols(std::istream& questions, std::ostream& answers) {
  Symbolizer symbolizer;
  for (std::string line; std::getline(questions, line); answers << '\n') {
    std::string_view rest = line;
    const uint64_t offset = leading_number(take_until(rest, ' '), 16).value_or(0);
    const std::string build_id(take_until(rest, ' '));
    const Code code{{{std::string(rest), build_id}}, ""};
    for (const SourceFrame& frame : symbolizer.describe(code, {0, offset})) {
      answers << printable(frame.symbol) << '\t' << printable(frame.function) << '\t';
      if (!frame.file.empty()) answers << printable(frame.file) << ':' << frame.line;
      answers << '\t' << printable(frame.bare_name) << (frame.inlined ? "\tinlined" : "") << '\n';
    }
  }
}

}  // namespace stanch::inspect
