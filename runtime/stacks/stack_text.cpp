#include "runtime/stacks/stack_text.h"

#include <fcntl.h>
#include <sys/auxv.h>

#include "base/files.h"

namespace stanch {

Text<128> place_in_module(CodeAddress address) {
  const Module* module = address.module();
  if (module == nullptr) return Text<128>("0x", Hex{address.offset});
  const auto* started_as = reinterpret_cast<const char*>(getauxval(AT_EXECFN));
  const Path path = !module->is_program() ? module->name : !program_path().empty() ? program_path() : Path(started_as);
  return Text<128>(Text<100>(Escaped{file_name_of(path.view())}).view(), "+0x", Hex{address.offset});
}

Text<400> brief_stack(std::span<const CodeAddress> stack) {
  constexpr size_t kDepth = 8;
  Text<400> text;
  for (const CodeAddress address : stack.first(std::min(stack.size(), kDepth))) {
    const Text<128> place = place_in_module(address);
    if (text.view().size() + place.view().size() + 4 > 400) break;
    text << (text.empty() ? "" : " < ") << place.view();
  }
  return text;
}

void Passage::name_command() {
  static constinit int named_process = 0;
  if (std::exchange(named_process, process_id_) == process_id_) return;
  Document words;
  read_whole(Descriptor::open("/proc/self/cmdline", O_RDONLY), 64 * kMiB, words);
  Line command;
  for (std::string_view rest = words.view(); !rest.empty();) command << ' ' << Escaped{take_until(rest, '\0')};
  line("Command:", command.view());
  line();
}

void Passage::stack(std::span<const CodeAddress> stack, const Symbols& symbols) {
  const char* joint = "   at ";
  bool is_in_main = false;
  for (const CodeAddress address : stack) {
    if (is_in_main) return;
    symbols.for_each_frame(address, [&](const SourceFrame& frame) {
      const Text<128> in_module = place_in_module(address);
      const std::string_view place = frame.place.empty() ? in_module.view() : frame.place;
      frame.function.empty() ? line(joint, place) : line(joint, frame.function, " (", place, ')');
      joint = "   by ";
      is_in_main = frame.symbol == "main";
    });
  }
}

}  // namespace stanch
