#include "tools/inspect/symbols/stacks.h"

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

Json or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

bool is_system(const SourceFrame& frame) {
  return frame.file.starts_with("/usr/") && frame.file.find("/include/") != std::string::npos;
}

}  // namespace

std::string StackPrinter::describe(const ReturnAddress& address, const SourceFrame& frame, const char* gap) {
  const std::string function = frame.function.empty() ? "" : printable(frame.function) + gap;
  if (!frame.file.empty()) return function + printable(frame.file) + ':' + std::to_string(frame.line);
  if (!address.module) return function + hex_text(address.offset);
  stripped_.insert(*address.module);
  return function + printable(std::string(file_name_of(code_.modules[*address.module].path))) + '+' +
         hex_text(address.offset);
}

std::string StackPrinter::place(const ReturnAddress& address) {
  return describe(address, symbolizer_.describe(code_, address).front(), " ");
}

bool StackPrinter::is_in_header(const ReturnAddress& address) {
  return is_system(symbolizer_.describe(code_, address).front());
}

std::span<const ReturnAddress> StackPrinter::past_headers(std::span<const ReturnAddress> stack) {
  const auto own = std::ranges::find_if(stack, [&](const ReturnAddress& address) {
    return !std::ranges::all_of(symbolizer_.describe(code_, address), is_system);
  });
  return own != stack.end() ? std::span(own, stack.end()) : stack;
}

std::string StackPrinter::statement(std::span<const ReturnAddress> stack) {
  if (stack.empty()) return "unknown";
  const ReturnAddress& address = past_headers(stack).front();
  const std::vector<SourceFrame>& frames = symbolizer_.describe(code_, address);
  const auto own = std::ranges::find_if_not(frames, is_system);
  return describe(address, own != frames.end() ? *own : frames.front(), " ");
}

void StackPrinter::print(std::ostream& out, std::span<const ReturnAddress> stack, size_t indent) {
  for (const ReturnAddress& address : stack) {
    for (const SourceFrame& frame : symbolizer_.describe(code_, address)) {
      out << std::string(indent, ' ') << describe(address, frame, "  ") << (frame.inlined ? " (inlined)\n" : "\n");
      if (frame.function == "main") return;
    }
  }
}

void StackPrinter::print_stripped(std::ostream& out) const {
  if (!stripped_.empty()) out << "\nFrames without a line are in:\n";
  for (const size_t index : stripped_) {
    const Module& module = code_.modules[index];
    out << "  " << printable(module.path) << "  build id "
        << (module.build_id.empty() ? "none" : printable(module.build_id)) << '\n';
  }
}

Json StackPrinter::json(std::span<const ReturnAddress> stack) {
  Json frames = Json::array();
  for (const ReturnAddress& address : stack) {
    const Module module = address.module ? code_.modules[*address.module] : Module{};
    for (const SourceFrame& frame : symbolizer_.describe(code_, address)) {
      frames.push_back({{"function", or_null(frame.function)},
                        {"file", or_null(frame.file)},
                        {"line", frame.file.empty() ? Json() : Json(frame.line)},
                        {"inlined", frame.inlined},
                        {"module", or_null(module.path)},
                        {"offset", hex_text(address.offset)},
                        {"build_id", or_null(module.build_id)}});
    }
  }
  return frames;
}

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
      answers << '\n';
    }
  }
}

}  // namespace stanch::inspect
