#include "tools/inspect/symbols/tail_calls.h"

#include "tools/inspect/symbols/dwarf.h"

namespace stanch::inspect {
namespace {

constexpr int kLongestChain = 3;

struct CallSite {
  ReturnAddress address;
  std::string callee;  ///< Empty for a call through a pointer.
  bool is_tail_call = false;
};

/// DWARF 5 has names of its own for what was an extension of GNU's before.
std::vector<CallSite> call_sites_around(const ReturnAddress& address, const Code& code, Symbolizer& symbolizer) {
  std::vector<CallSite> sites;
  Scopes scopes = symbolizer.scopes_at(code, address);
  if (scopes.functions.empty()) return sites;
  for_each_in_function(scopes.functions.back(), true, [&](Dwarf_Die& entry) {
    if (dwarf_tag(&entry) != DW_TAG_call_site && dwarf_tag(&entry) != DW_TAG_GNU_call_site) return;
    Dwarf_Attribute attribute;
    const auto either = [&](unsigned name, unsigned older) {
      return dwarf_attr(&entry, dwarf_hasattr(&entry, name) != 0 ? name : older, &attribute);
    };
    Dwarf_Addr at = 0;
    const bool is_exact = dwarf_formaddr(either(DW_AT_call_return_pc, DW_AT_low_pc), &at) != 0;
    if (is_exact && dwarf_formaddr(dwarf_attr(&entry, DW_AT_call_pc, &attribute), &at) != 0) return;
    CallSite& site = sites.emplace_back(CallSite{{address.module, at + scopes.bias, is_exact}, ""});
    site.is_tail_call = either(DW_AT_call_tail_call, DW_AT_GNU_tail_call) != nullptr;
    Dwarf_Die callee;
    if (dwarf_formref_die(either(DW_AT_call_origin, DW_AT_abstract_origin), &callee) == nullptr) return;
    const char* name = dwarf_formstring(dwarf_attr_integrate(&callee, DW_AT_linkage_name, &attribute));
    if (name != nullptr || (name = dwarf_diename(&callee)) != nullptr) site.callee = name;
  });
  return sites;
}

bool frees(const std::string& function) {
  return function == "free" || function == "realloc" || function.starts_with("_ZdlPv") ||
         function.starts_with("_ZdaPv");
}

Frames frames_up_to(const std::string& function, size_t module, int depth, const Code& code, Symbolizer& symbolizer) {
  const std::optional<uint64_t> entry = depth > 0 ? symbolizer.address_of(code, module, function) : std::nullopt;
  if (!entry) return {};
  const ReturnAddress start{module, *entry, true};
  std::vector<Frames> ways;
  for (const CallSite& site : call_sites_around(start, code, symbolizer)) {
    if (!site.is_tail_call || site.callee == function) continue;
    Frames way = frees(site.callee) ? Frames{} : frames_up_to(site.callee, module, depth - 1, code, symbolizer);
    if (way.empty() && !frees(site.callee)) continue;
    std::ranges::copy(frames_of({&site.address, 1}, code, symbolizer), std::back_inserter(way));
    ways.push_back(std::move(way));
  }
  if (ways.size() == 1) return ways.front();
  // clang does not list jumps to the functions that it has built in, such as free.
  Frame whole = frames_of({&start, 1}, code, symbolizer).back();
  whole.source.line = 0;
  return ways.empty() && depth != kLongestChain ? Frames{} : Frames{whole};
}

}  // namespace

Frames frames_lost_to_tail_calls(const ReturnAddress& caller, const Code& code, Symbolizer& symbolizer) {
  for (const CallSite& site : call_sites_around(caller, code, symbolizer)) {
    if (site.address.offset == caller.offset && !site.is_tail_call && !frees(site.callee) && !site.callee.empty())
      return frames_up_to(site.callee, caller.module.value_or(0), kLongestChain, code, symbolizer);
  }
  return {};
}

}  // namespace stanch::inspect
