#include "runtime/development/tracing/selection.h"

#include <elf.h>
#include <sys/auxv.h>

#include "base/files.h"
#include "base/log.h"
#include "base/options.h"
#include "base/profile/file.h"
#include "base/profile/pooling.h"
#include "base/profile/verdict.h"
#include "runtime/profile/builds.h"
#include "runtime/stacks/file_symbols.h"
#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"

namespace stanch {
namespace {

/// The loader touches its objects with signals blocked, and stdio's buffers would drown the rest. strdup is one call.
bool is_internal(std::span<const CodeAddress> stack) {
  const auto is_loader = [](CodeAddress frame) {
    return frame.module() != nullptr && frame.module()->bias == getauxval(AT_BASE);
  };
  return stack.empty() || is_loader(stack[0]) ||
         (stack.size() > 1 && stack[0].is_in_libc() && (stack[1].is_in_libc() || is_loader(stack[1])));
}

/// `name` may have C++ scopes, which a mangled symbol spells as lengths and names.
bool is_called(std::string_view symbol, std::string_view name) {
  if (!symbol.starts_with("_Z"))
    return take_until(symbol, '.') == name;  // Past a dot is the compiler's suffix for a clone.
  Text<256> mangled;
  while (!name.empty()) {
    if (const std::string_view part = take_until(name, ':'); !part.empty()) mangled << part.size() << part;
  }
  return symbol.find(mangled.view()) != std::string_view::npos;
}

}  // namespace

Selection::Selection() {
  for (std::string_view rest = options.sites.view(); !rest.empty();) {
    if (const std::string_view entry = trim(take_until(rest, ',')); !entry.empty()) entries_.push_back(entry);
  }
  is_used_.resize(entries_.size());
  // Check mode adds to its profile, which need not exist.
  if (options.profile.empty() || (options.mode == Mode::kCheck && entries_.empty())) return;
  modules.note_all();
  profile::Problem problem = load(options.profile.c_str(), profile_);
  if (!problem) problem = profile::find_other_build(profile_);
  if (!problem) pool_stacks(profile_);
  has_profile_ = !problem;
  if (problem) log::write(Line(problem.in(options.profile.view()).view(), "; going on without it").view());
}

void Selection::read_functions(size_t module_index) {
  FileSymbols(*modules.all()[module_index]).for_each([&](const Elf64_Sym& symbol, std::string_view name) {
    for (size_t entry = 0; ELF64_ST_TYPE(symbol.st_info) == STT_FUNC && entry < entries_.size(); ++entry) {
      if (is_called(name, entries_[entry]))
        functions_.push_back({module_index + 1, symbol.st_value, symbol.st_value + symbol.st_size, entry});
    }
  });
}

bool Selection::begins_with(std::span<const CodeAddress> stack, const profile::Site& site) const {
  const std::span<const profile::ReturnAddress> frames = profile_.stack_of(site);
  return std::ranges::equal(
      stack.first(std::min(stack.size(), frames.size())), frames.first(std::min(stack.size(), frames.size())),
      [&](CodeAddress ours, profile::ReturnAddress theirs) {
        return ours.offset == theirs.offset && ours.module() != nullptr &&
               ours.module()->identity.view() == profile_[profile_.modules[theirs.module].build_id];
      });
}

bool Selection::matches(std::string_view entry, size_t index, std::span<const CodeAddress> stack) {
  if (entry.find_first_not_of("0123456789") == std::string_view::npos) {
    return has_profile_ && std::ranges::any_of(profile_.sites, [&](const profile::Site& site) {
             return site.number == leading_number(entry) && begins_with(stack, site);
           });
  }
  return std::ranges::any_of(stack, [&](CodeAddress frame) {
    if (entry.find("+0x") != std::string_view::npos) return same_letters(place_in_module(frame).view(), entry);
    return std::ranges::any_of(functions_, [&](const Function& function) {
      return function.entry == index && function.module_number == frame.module_number &&
             frame.offset > function.begin && frame.offset <= function.end;
    });
  });
}

bool Selection::decide(std::span<const CodeAddress> stack) {
  if (is_internal(stack)) return false;
  if (entries_.empty()) {
    return !has_profile_ || std::ranges::any_of(profile_.sites, [&](const profile::Site& site) {
      return begins_with(stack, site) && judge(site, CyclicRule::kOff).leaks;
    });
  }
  while (modules_read_ < modules.all().size()) read_functions(modules_read_++);
  bool any = false;
  for (size_t index = 0; index < std::min(entries_.size(), is_used_.size()); ++index) {
    if (matches(entries_[index], index, stack)) any = is_used_[index] = true;
  }
  return any;
}

bool Selection::includes(StackId stack) {
  const auto index = static_cast<size_t>(stack);
  if (index >= answers_.size() && !answers_.resize(index + 1)) return false;
  if (answers_[index] == 0) answers_[index] = decide(stacks.frames(stack)) ? 2 : 1;
  return answers_[index] == 2;
}

void Selection::complain_of_unused() const {
  for (size_t index = 0; index < is_used_.size() && !profile::is_helper(); ++index) {
    if (!is_used_[index]) {
      log::write(
          Line("nothing was allocated at the site ", Quoted{entries_[index]},
               "; a site is a function that is not inlined, a MODULE+0xOFFSET from a stack, or a number in the profile")
              .view());
    }
  }
}

}  // namespace stanch
