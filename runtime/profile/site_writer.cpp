#include "runtime/profile/site_writer.h"

#include <sys/auxv.h>

#include "base/log.h"
#include "base/options.h"
#include "runtime/profile/builds.h"
#include "runtime/stacks/stacks.h"

namespace stanch::profile {
namespace {

constinit log::Once say_not_recorded;

/// What calls main tells no site from another, and would cost time to match. A thread's function keeps one frame of
/// libc's, since it may have other callers.
std::span<const CodeAddress> without_start_up(std::span<const CodeAddress> stack) {
  constexpr uintptr_t kLongestEntry = 64;
  if (stack.empty()) return stack;
  const stanch::Module* outermost = stack.back().module();
  const bool is_main =
      outermost != nullptr && outermost->bias + stack.back().offset - getauxval(AT_ENTRY) < kLongestEntry;
  size_t depth = stack.size() - (is_main ? 1 : 0);
  while (depth != 0 && stack[depth - 1].is_in_libc()) --depth;
  if (depth == 0 || (!is_main && (stack.size() == Stacks::kDeepest || stack.size() == Stacks::kUsualDepth)))
    return stack;
  return stack.first(std::min(stack.size(), is_main ? depth : depth + 1));
}

}  // namespace

Problem SiteWriter::begin() {
  if (Problem problem = update_.begin(options.profile.c_str(), profile_)) return problem;
  if (Problem problem = find_other_owner(profile_)) return problem;
  for (const stanch::Module* module : modules.all()) {
    if (module->is_program()) index_of(*module);
  }
  return {};
}

std::optional<uint16_t> SiteWriter::index_of(const stanch::Module& module) {
  return module.identity.empty() ? std::nullopt
                                 : profile_.add_module(module.identity.view(), module.path().view(), role_of(module));
}

Site* SiteWriter::site_of(StackId id, bool may_add) {
  BoundedVector<ReturnAddress, kMostFrames> stack;
  for (const CodeAddress frame : without_start_up(stacks.frames(id))) {
    std::optional<uint16_t>& index = indexes_[frame.module_number];
    if (!index && frame.module() != nullptr) index = index_of(*frame.module());
    if (!index) return nullptr;
    stack.push_back({frame.offset, *index});
  }
  if (stack.empty()) return nullptr;
  Site* known = profile_.find_site(stack);
  if (known != nullptr || !may_add) return known;
  ++sites_added_;
  return profile_.add_site(stack);
}

void record_guard(StackId stack) {
  SiteWriter writer;
  Problem problem = writer.begin();
  Site* site = problem ? nullptr : writer.site_of(stack);
  if (site != nullptr && !std::exchange(site->is_guarded, true)) problem = writer.commit();
  if (problem) say_not_recorded(problem.in(options.profile.view()).view(), "; sites to guard are not recorded");
}

}  // namespace stanch::profile
