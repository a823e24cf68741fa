#include "runtime/stacks/stack_json.h"

namespace stanch {

void write_stack(JsonWriter& json, std::span<const CodeAddress> stack) {
  json.array([&] {
    for (const CodeAddress frame : stack) {
      json.array([&] {
        json.value(static_cast<int64_t>(frame.module_number) - 1);
        json.value(uint64_t{frame.offset});
        if (frame.is_exact != 0) json.value(true);
      });
    }
  });
}

void write_modules(JsonWriter& json) {
  json.array([&] {
    for (const Module* module : modules.all()) {
      json.object([&] {
        json.key("path").value(module->path().view());
        json.key("build_id").value(module->build_id.view());
      });
    }
  });
}

}  // namespace stanch
