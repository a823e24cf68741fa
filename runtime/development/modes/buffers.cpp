#include "runtime/development/modes/buffers.h"

#include <dlfcn.h>

#include "base/libc.h"
#include "base/signals.h"
#include "base/spare_stack.h"
#include "runtime/process/process.h"
#include "runtime/stacks/file_symbols.h"
#include "runtime/stacks/stacks.h"

namespace stanch::check {
namespace {

using Home = Incident::Object::Home;

struct Global {
  uint64_t begin = 0;
  uint64_t end = 0;

  auto operator<=>(const Global&) const = default;
};

/// By module number. Each is read when a buffer is first seen in it, and never changes.
constinit std::array<std::atomic<Vector<Global>*>, Modules::kMost + 1> globals_of_module{};

/// Objects in a section of the program's own making are often walked as one array, so they are left out.
Vector<Global> read_globals(const Module& module) {
  constexpr std::array<std::string_view, 4> kPlainSections{".data", ".bss", ".rodata", ".data.rel.ro"};
  Vector<Global> all;
  const FileSymbols symbols(module);
  symbols.for_each([&](const Elf64_Sym& symbol, std::string_view /*name*/) {
    if (ELF64_ST_TYPE(symbol.st_info) == STT_OBJECT && symbol.st_size != 0 &&
        std::ranges::count(kPlainSections, symbols.section_of(symbol)) != 0)
      all.push_back({symbol.st_value, symbol.st_value + symbol.st_size});
  });
  std::ranges::sort(all);
  Vector<Global> apart;
  for (const Global& global : all) {
    if (apart.empty() || apart.back().end <= global.begin) {
      apart.push_back(global);
    } else {
      apart.back().end = std::max(apart.back().end, global.end);
    }
  }
  return apart;
}

Buffer in_global(uintptr_t address) {
  dl_find_object found;
  if (!libc::find_object(pointer_at(address), found)) return {};
  const Inside inside;
  if (!inside) return {};
  // The list of modules may be read without its lock.
  const auto known = std::ranges::find_if(
      modules.all(), [&](const Module* each) { return each->range.contains(pointer_at(address)); });
  const size_t number = known != modules.all().end() ? static_cast<size_t>(known - modules.all().begin()) + 1
                                                     : modules.locate(address + 1).module_number;
  if (number == 0) return {};
  const Module& module = *modules.all()[number - 1];
  const Vector<Global>* globals = globals_of_module[number];
  if (globals == nullptr) {
    const BlockedSignals uninterrupted;
    call_on_spare_stack(
        [&] { globals = globals_of_module[number] = arena::create<Vector<Global>>(read_globals(module)); });
  }
  if (globals == nullptr) return {};
  const uint64_t offset = address - module.bias;
  const Global* global = std::ranges::upper_bound(*globals, offset, {}, &Global::end);
  if (global == globals->end() || global->begin > offset) return {};
  return {global->end - offset, Home::kGlobal, {}, module.bias + global->begin, global->end - global->begin};
}

Buffer in_frame(uintptr_t address, StackFrame caller) {
  constexpr size_t kDeepest = 32;
  Buffer buffer;
  size_t depth = 0;
  Walker walker = this_thread.walker;  // A copy, since a signal handler may come in between.
  walker.visit_frames(caller, [&](const Step& step, StackFrame frame) {
    const uintptr_t return_slot = step.rule.has_caller() ? step.rule.next_sp(frame) : 0;
    if (address >= return_slot) return ++depth < kDeepest;
    uintptr_t end = return_slot + sizeof(void*);
    for (const uintptr_t saved : {step.rule.saved_bp_at(return_slot), step.rule.return_address_at(return_slot)}) {
      if (saved != 0 && saved + sizeof(void*) > address) end = std::min(end, saved);
    }
    if (address > frame.sp && address < end) buffer = {end - address, Home::kFrame, {}, step.return_address, 0};
    return false;
  });
  return buffer;
}

}  // namespace

Buffer Buffer::at(uintptr_t address, StackFrame caller) {
  constexpr size_t kUsualStack = 8 * kMiB;
  if (!may_be_ours(pointer_at(address))) {
    const Buffer local = address - caller.sp < kUsualStack ? in_frame(address, caller) : Buffer{};
    return local.room != kUnknown ? local : in_global(address);
  }
  const Tracked block = Tracked::at(pointer_at(address));
  if (!block || block.record->state == Record::State::kFree) return {};
  const size_t offset = address - address_of(block.begin());
  return {block.is_live() && offset < block.record->size ? block.record->size - offset : 0, Home::kHeap, block};
}

Incident::Object Buffer::describe() const {
  if (home == Home::kHeap) return Incident::describe(block);
  const bool is_global = home == Home::kGlobal;
  return {
      .begin = begin, .size = size, .allocated = stacks.keep({{begin + (is_global ? 1 : 0)}}, is_global), .home = home};
}

}  // namespace stanch::check
