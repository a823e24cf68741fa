#include "tools/inspect/symbols/arenas.h"

#include <algorithm>
#include <regex>

#include "base/files.h"
#include "tools/inspect/symbols/user_frame.h"

namespace stanch::inspect {
namespace {

constexpr uint64_t kSmallestBlock = 2048;
/// An arena's function is among these innermost frames.
constexpr size_t kAllocatorDepth = 3;
constexpr std::string_view kUnknownArena = "an arena of unknown users";

std::string_view interpreter_at(const ReturnAddress& address, const Code& code) {
  std::string_view name = address.module ? file_name_of(code.modules[*address.module].path) : "";
  if (name.starts_with("lib")) name.remove_prefix(3);
  for (const std::string_view each : {"Python", "Ruby", "PHP", "Perl"}) {
    const std::string_view rest = name.substr(std::min(each.size(), name.size()));
    const bool is_version = rest.empty() || rest.find_first_of("0123456789.-") == 0;
    if (same_letters(name.substr(0, each.size()), each) && is_version) return each;
  }
  return "";
}

bool is_arenas_function(const SourceFrame& frame) {
  static const std::regex pattern(
      "(arena|obstack|slab|bump|mem_?pool|mem_?root|memorycontext|heap_page).*(alloc|new|grow|expand|refill|block)|"
      "(alloc|new|grow|expand|get).*(arena|slab)|(pool|region|zone)(_|::)?(alloc|grow|expand|refill)|"
      "^(apr_|ngx_)?p[cn]?alloc|^allocset|monotonic_buffer_resource|^perl_more_",
      std::regex::icase);
  const std::string name = short_name(frame.function);
  return std::regex_search(name.substr(0, std::min<size_t>(name.find('('), 200)), pattern);
}

/// How many of the site's frames are an arena allocator's own, or 0 if it is no arena.
size_t arena_depth(const Site& site, const Code& code, Symbolizer& symbolizer) {
  if (site.stack.empty() || (site.object_size != 0 && site.object_size < kSmallestBlock)) return 0;
  for (size_t depth = 0; depth < std::min(site.stack.size(), kAllocatorDepth); ++depth) {
    if (std::ranges::any_of(symbolizer.describe(code, site.stack[depth]), is_arenas_function)) return depth + 1;
  }
  // The runtime gives large blocks a common pool only when many stacks ask one function for them.
  const bool is_shared = site.has_many_callers || (site.object_size == 0 && site.common_bytes != 0);
  return is_shared || (site.is_mapping && !interpreter_at(site.stack.front(), code).empty()) ? 1 : 0;
}

}  // namespace

void name_arenas(Report& report, Symbolizer& symbolizer, bool keeps_callers) {
  for (Site& site : report.sites) {
    const size_t depth = arena_depth(site, report, symbolizer);
    if (depth == 0) continue;
    const std::string owner(interpreter_at(site.stack[depth - 1], report));
    ReturnAddress name;
    name.named =
        std::make_shared<NamedFrame>(NamedFrame{owner.empty() ? std::string(kUnknownArena) : owner + "'s objects"});
    if (!keeps_callers) {
      site.stack.resize(depth);
      // What the allocator was inlined into is a caller too.
      const std::vector<SourceFrame>& last = symbolizer.describe(report, site.stack.back());
      if (last.size() > 1 && !is_arenas_function(last.back())) site.stack.pop_back();
    }
    site.stack.insert(site.stack.begin(), name);
    site.is_arena = true;
  }
}

std::string_view readable_interpreter(const Site& site, const Code& code) {
  for (const ReturnAddress& address : site.stack) {
    if (const std::string_view name = interpreter_at(address, code); name == "Python" || name == "Ruby") return name;
  }
  return "";
}

}  // namespace stanch::inspect
