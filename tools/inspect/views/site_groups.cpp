#include "tools/inspect/views/site_groups.h"

#include <algorithm>

#include "base/files.h"
#include "base/random.h"
#include "tools/inspect/input/words.h"

namespace stanch::inspect {
namespace {

/// What a site has leaked counts even if it has paused, and one that holds little cannot have grown by much, whatever
/// the last moment looked like. A large site that has never grown for long is the program's ordinary data.
void rank(std::vector<SiteGroup>& groups, const Report& report) {
  const double hours = std::min(std::max(static_cast<double>(report.uptime_ms), 1000.0) / 3.6e6, 1.0);
  std::ranges::stable_sort(groups, std::greater{}, [&](const SiteGroup& group) {
    const bool was_promoted = group.largest().policy == "age-segregated";
    const uint64_t leaked = std::max(group.bytes.saved(), was_promoted ? group.bytes.live / 2 : 0);
    const double growth =
        std::min(static_cast<double>(group.growth_per_hour) * hours, static_cast<double>(group.bytes.gross()));
    return std::pair(static_cast<double>(leaked) + std::max(growth, 0.0), group.bytes.live);
  });
}

/// A module counts by its file's name, since its number and its address differ from process to process.
uint64_t hash_of_module(const ReturnAddress& address, const Report& report) {
  uint64_t hash = 0;
  const std::string_view name = address.named    ? std::string_view(address.named->function)
                                : address.module ? file_name_of(report.modules[*address.module].path)
                                                 : "";
  for (const char letter : name) hash = scramble(hash + static_cast<uint8_t>(letter));
  return hash;
}

std::string key_of(const std::vector<uint64_t>& part) {
  uint64_t hash = 0;
  for (const uint64_t each : part) hash = scramble(hash + each);
  return hex_text(hash >> 32 | uint64_t{1} << 32).substr(3);
}

std::vector<uint64_t> telling_part(const Site& site, const Report& report, Symbolizer& symbolizer) {
  constexpr size_t kLeastDepth = 4;
  constexpr size_t kArenaDepth = 2;  // Its name, and its call for memory.
  const Frames frames = frames_of(site.stack, report, symbolizer);
  std::vector<uint64_t> part;
  bool has_users = frames.empty();
  for (const ReturnAddress& address : site.stack) {
    if (site.is_arena ? part.size() >= 2 * kArenaDepth : has_users && part.size() >= 2 * kLeastDepth) break;
    part.insert(part.end(), {hash_of_module(address, report), address.offset});
    has_users = has_users || address.offset == user_frame(frames).address.offset;
  }
  return part;
}

}  // namespace

uint64_t SiteGroup::id() const { return std::ranges::min(sites, {}, &Site::id)->id; }

bool SiteGroup::has(uint64_t site) const { return std::ranges::count(sites, site, &Site::id) != 0; }

const char* SiteGroup::finding() const {
  const std::string& policy = largest().policy;
  const bool grows = growth_per_hour > 0;
  if (policy == "cyclic") return "A leak, bounded by a cyclic buffer.";
  if (policy == "demoted") return "It was cyclic until its old objects proved to be in use, or no scan could run.";
  if (bytes.reclaimed > bytes.stale()) return "A leak, whose lost objects are reclaimed.";
  if (bytes.stale() * 2 > bytes.live)
    return grows ? "A leak, kept out of RAM." : "Kept out of RAM, and no longer growing.";
  if (bytes.idle * 2 > bytes.live)
    return grows ? "A leak, which RUNTIME_MODE=hold would keep out of RAM." : "Unused, and no longer growing.";
  if (grows && policy != "jemalloc") return "Growing, but in use or too young to leave RAM.";
  return "No sign of a leak.";
}

std::string SiteGroup::sizes_text() const {
  // 0 stands for the largest.
  const auto [least, most] = std::ranges::minmax(sites, {}, [](const Site* site) { return site->object_size - 1; });
  return class_text(least->object_size) +
         (least->object_size != most->object_size ? " to " + class_text(most->object_size) : "");
}

std::vector<SiteGroup> ranked_sites(const Report& report, const Totals& totals) {
  std::vector<SiteGroup> groups;
  for (const Site& site : report.sites) {
    // The runtime follows the size of a site's spans, of which only a part may be live.
    const Holdings& bytes = totals.by_site.at(site.id);
    const uint64_t followed = bytes.span_bytes + bytes.ended() + site.jemalloc_bytes + site.kernel_bytes;
    const double live_share = static_cast<double>(bytes.gross()) / static_cast<double>(std::max<uint64_t>(followed, 1));
    groups.push_back({{&site}, bytes, static_cast<int64_t>(static_cast<double>(site.bytes_per_hour) * live_share)});
  }
  rank(groups, report);
  return groups;
}

std::vector<SiteGroup> ranked_groups(const Report& report, const Totals& totals, Symbolizer& symbolizer) {
  std::vector<SiteGroup> groups;
  std::map<std::vector<uint64_t>, size_t> places;
  for (const SiteGroup& one : ranked_sites(report, totals)) {
    const auto [place, is_new] = places.try_emplace(telling_part(one.largest(), report, symbolizer), groups.size());
    if (is_new) groups.emplace_back().key = key_of(place->first);
    SiteGroup& group = groups[place->second];
    group.sites.push_back(&one.largest());
    group.bytes += one.bytes;
    group.growth_per_hour += one.growth_per_hour;
  }
  rank(groups, report);
  return groups;
}

}  // namespace stanch::inspect
