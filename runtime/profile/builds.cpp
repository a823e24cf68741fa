#include "runtime/profile/builds.h"

#include "base/files.h"
#include "base/kernel/proc.h"
#include "runtime/stacks/modules.h"

namespace stanch::profile {
namespace {

constinit bool has_preloaded_parent = false;

/// A helper that has changed its user cannot read its parent's mappings, but any user can read names.
bool descends_from(std::string_view program) {
  constexpr size_t kLongestName = 15;
  program = file_name_of(program);
  program.remove_suffix(program.size() - std::min(program.size(), kLongestName));
  bool found = false;
  auto id = static_cast<uint64_t>(sys::call(SYS_getppid).value);
  for (int generation = 0; generation < 8 && id != 0 && !found; ++generation) {
    proc::for_each_line<64>(Text<32>("/proc/", id, "/comm").c_str(),
                            [&](std::string_view name) { found = name == program; });
    id = proc::number(Text<32>("/proc/", id, "/status").c_str(), "PPid:").value_or(0);
  }
  return found;
}

}  // namespace

void note_parent() {
  const Text<32> maps("/proc/", sys::call(SYS_getppid).value, "/maps");
  proc::for_each_line(maps.c_str(), [](std::string_view line) {
    has_preloaded_parent = has_preloaded_parent || file_name_of(line).starts_with("libstanch");
  });
}

bool is_helper() { return has_preloaded_parent; }

Role role_of(const stanch::Module& module) {
  return !module.is_program() ? Role::kLibrary : has_preloaded_parent ? Role::kHelper : Role::kProgram;
}

Problem find_other_build(const Profile& profile) {
  for (const stanch::Module* module : modules.all()) {
    const Path path = module->path();
    if (const Module* listed = profile.find_other_build(module->identity.view(), path.view(), role_of(*module))) {
      return Problem(listed->line, "it is from another build of ", Quoted{path.view()}, " (", profile[listed->build_id],
                     ", not ", module->identity.view(), "); train a new one");
    }
  }
  return {};
}

Problem find_other_owner(const Profile& profile) {
  if (Problem problem = find_other_build(profile)) return problem;
  const Module* listed = std::ranges::find(profile.modules, Role::kProgram, &Module::role);
  const bool lists_ours = std::ranges::any_of(modules.all(), [&](const stanch::Module* module) {
    return module->is_program() && profile.find_build(module->identity.view()) != nullptr;
  });
  if (has_preloaded_parent || lists_ours || listed == profile.modules.end() || descends_from(profile[listed->path]))
    return {};
  return Problem(listed->line, "it is from another build or program, ", Quoted{profile[listed->path]},
                 "; train a new one, unless this is only a helper of that program");
}

}  // namespace stanch::profile
