#include "tools/inspect/views/totals.h"

#include <algorithm>
#include <bit>

#include "base/pages.h"

namespace stanch::inspect {
namespace {

/// An estimate of what the kernel keeps for each mapping.
constexpr uint64_t kMappingBytes = 256;

uint64_t pages_away(const Span& span) { return span.live_pages - std::min(span.live_pages, span.resident_pages); }

constexpr std::array kHoldingsFields{&Holdings::live, &Holdings::merged, &Holdings::spilled, &Holdings::span_bytes,
                                     &Holdings::gaps, &Holdings::idle,   &Holdings::reused,  &Holdings::reclaimed};

/// Gives each small site the part of the common spans that its samples suggest.
void share_out(const std::map<uint64_t, Holdings>& common_by_size, const Report& report,
               std::map<uint64_t, Holdings>& by_site) {
  std::map<uint64_t, double> estimate_by_size;
  for (const Site& site : report.sites) estimate_by_size[site.object_size] += static_cast<double>(site.common_bytes);
  for (const Site& site : report.sites) {
    const auto common = common_by_size.find(site.object_size);
    if (site.common_bytes == 0 || common == common_by_size.end()) continue;
    const double share = static_cast<double>(site.common_bytes) / estimate_by_size[site.object_size];
    for (const auto field : kHoldingsFields)
      by_site[site.id].*field += static_cast<uint64_t>(static_cast<double>(common->second.*field) * share);
  }
}

}  // namespace

void Holdings::add(const Span& span) {
  live += span.live_bytes;
  span_bytes += span.pages * kPageSize;
  if (span.slot_size != 0) gaps += span.live_pages * kPageSize - std::min(span.live_pages * kPageSize, span.live_bytes);
  const uint64_t away = span.live_pages != 0 ? span.live_bytes * pages_away(span) / span.live_pages : 0;
  if (span.reason == report::Stay::kObserved) idle += away;
  if (span.state == SpanState::kMerged) merged += away;
  if (span.state == SpanState::kSpilled) spilled += away;
}

void Holdings::operator+=(const Holdings& more) {
  for (const auto field : kHoldingsFields) this->*field += more.*field;
}

Totals::Totals(const Report& report) {
  footprint = report.anonymous_bytes + report.page_table_bytes + report.swapped_bytes;
  all.live = report.other_jemalloc_bytes;
  all.reused = report.counter("reused_bytes");
  all.reclaimed = report.counter("reclaimed_bytes");
  for (const Site& site : report.sites) {
    by_site[site.id] = {.live = site.jemalloc_bytes + site.cyclic_bytes + site.kernel_bytes,
                        .reused = site.reused_bytes,
                        .reclaimed = site.reclaimed_bytes};
    all.live += by_site[site.id].live;
  }
  std::map<uint64_t, Holdings> common_by_size;
  for (const auto& [size, bytes] : report.reclaimed_in_common) common_by_size[size].reclaimed = bytes;
  for (const Span& span : report.spans) {
    // Small samples are in the estimates already.
    if (span.site == 0 && span.state == SpanState::kSamples) continue;
    cached += span.cached_pages * kPageSize;
    all.add(span);
    (span.site != 0 ? by_site[span.site] : common_by_size[span.slot_size]).add(span);
    if (span.state == SpanState::kMerged) {
      saved_by_merging += (span.live_pages - std::min(span.live_pages, span.private_pages)) * kPageSize;
    } else {
      footprint += (span.resident_pages - span.private_pages) * kPageSize;
    }
    if (span.state == SpanState::kSpilled)
      saved_by_spilling += (span.used_pages - std::min(span.used_pages, span.resident_pages)) * kPageSize;
  }
  share_out(common_by_size, report, by_site);
  if (!report.keeper) return;
  footprint += report.keeper->resident_frame_bytes + report.keeper->mappings * kMappingBytes;
  saved_by_merging -= std::min(saved_by_merging, report.keeper->resident_frame_bytes);
}

PageCells::PageCells(std::span<const Span* const> spans, uint64_t most_cells) {
  for (const Span* span : spans) {
    pages += span->pages;
    pages_by_state[static_cast<size_t>(span->state)] += span->pages;
  }
  cell_pages = std::bit_ceil((pages + most_cells - 1) / most_cells);
  decltype(pages_by_state) votes{};
  uint64_t done = 0;
  for (const Span* span : spans) {
    for (uint64_t page = 0; page < span->pages; ++page) {
      if (done % cell_pages == 0) cells.push_back({span->address + page * kPageSize, span->site});
      ++votes[static_cast<size_t>(span->state)];
      if (++done % cell_pages != 0 && done != pages) continue;
      cells.back().state = static_cast<SpanState>(std::ranges::max_element(votes) - votes.begin());
      votes = {};
    }
  }
}

}  // namespace stanch::inspect
