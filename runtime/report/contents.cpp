#include "runtime/report/contents.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/kernel/proc.h"
#include "base/log.h"
#include "base/options.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "policies/heap/census.h"
#include "runtime/cyclic/proven.h"
#include "runtime/errors/errors.h"
#include "runtime/process/process.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/report/growth_account.h"
#include "runtime/report/health.h"
#include "runtime/report/timeline.h"
#include "runtime/scripts/scripts.h"
#include "runtime/sites/site_table.h"
#include "runtime/stacks/stack_json.h"
#include "runtime/stacks/stacks.h"
#include "uffd/residency.h"

namespace stanch::report {
namespace {

/// Of the spilled bytes, since the disk itself is reserved in large steps.
constinit Trend disk_trend;
constinit Timeline timeline;

uint64_t bytes_on_disk() { return counter(Counter::kSpilledBytes) + counter(Counter::kFrameBytes); }

struct BufferBytes {
  uint64_t held = 0;  ///< Less the spans that age, which a report lists.
  uint64_t aging = 0;
  uint64_t reused = 0;

  explicit BufferBytes(const profile::RoutedSite& site)
      : held(site.cyclic.buffer_bytes), reused(site.cyclic.reused_bytes) {
    if (site.proven == nullptr) return;
    const Lock lock(heap->mutex());
    site.proven->for_each_pool([&](const Pool& pool) {
      (pool.is_a_buffer() ? held : aging) += pool.span_bytes;
      reused += pool.losses.saved_bytes;
    });
  }
};

Timeline::Point present() {
  Timeline::Point point{now() - process::started(),
                        counter(Counter::kSpanBytes),
                        counter(Counter::kMergedBytes),
                        counter(Counter::kSpilledBytes),
                        counter(Counter::kReusedBytes) + counter(Counter::kReclaimedBytes),
                        process_growth::anonymous_bytes()};
  site_table->inspect([&](const auto& sites) {
    for (const Site& site : sites) {
      if (site.stack) point.offer(site.id, site.gross_size());
    }
  });
  for (const profile::RoutedSite& site : profile::routed_sites) {
    if (site.stack == StackId::kNone) continue;
    const BufferBytes bytes(site);
    point.offer(site.id_in_reports(), bytes.held + bytes.aging + bytes.reused);
  }
  return point;
}

void write_point(JsonWriter& json, const Timeline::Point& point) {
  json.object([&] {
    json.key("uptime_ms").value(point.uptime / 1ms);
    json.key("span_bytes").value(point.span_bytes);
    json.key("merged_bytes").value(point.merged_bytes);
    json.key("spilled_bytes").value(point.spilled_bytes);
    json.key("ended_bytes").value(point.ended_bytes);
    json.key("anonymous_bytes").value(point.anonymous_bytes);
    json.key("sites").array([&] {
      for (const Timeline::Point::Share share : point.shares) {
        if (share.kibibytes == 0) continue;
        json.array([&] {
          json.value(share.site);
          json.value(share.kibibytes * kKiB);
        });
      }
    });
  });
}

int64_t milliseconds_since(Time time) { return (now() - time) / 1ms; }

void write_process(JsonWriter& json) {
  json.key("pid").value(sys::process_id());
  Text<32> command;
  proc::for_each_line<64>("/proc/self/comm", [&](std::string_view line) { command << line; });
  json.key("command").value(command.view());
  json.key("unix_time").value(read_clock(CLOCK_REALTIME) / 1s);
  json.key("uptime_ms").value(milliseconds_since(process::started()));
  json.key("mode").value(kModeNames[static_cast<size_t>(options.mode)]);
  json.key("stale_ms").value(options.stale / 1ms);
  json.key("spill_dir").value(options.spill_dir.view());
  for (const auto& [name, label] :
       {std::pair{"anonymous_bytes", "RssAnon:"}, {"page_table_bytes", "VmPTE:"}, {"swapped_bytes", "VmSwap:"}}) {
    json.key(name).value(proc::number("/proc/thread-self/status", label).value_or(0) * kKiB);
  }
  if (const MemoryLimit memory = pressure::last_reading(); memory.limit != 0) {
    json.key("memory").object([&] {
      json.key("limit_bytes").value(memory.limit);
      json.key("headroom_bytes").value(memory.headroom);
      json.key("is_cgroup").value(memory.is_cgroup);
      json.key("is_stated").value(memory.is_stated);
      json.key("stale_ms").value(options.stale / 1ms);
      json.key("reserve_bytes").value(pressure::reserve());
    });
  }
  json.key("counters").object([&] {
    for (size_t index = 0; index < counters.size(); ++index)
      json.key(kCounterNames[index]).value(counters[index].load());
  });
}

void write_keeper(JsonWriter& json, const KeeperStatus& keeper) {
  json.key("features").object([&] {
    json.key("userfaultfd").value(keeper.userfaultfd);
    json.key("uffdio_move").value(keeper.uffdio_move);
    json.key("fork_events").value(keeper.fork_events);
    json.key("io_uring").value(keeper.io_uring);
    json.key("pagemap").value(keeper.pagemap);
    json.key("cache").value(keeper.observer->keeps_cache());
    json.key("pause").value(options.pause);
  });
  json.key("disk_limit_bytes").value(keeper.disk_limit);
  json.key("disk_bytes_per_hour").value(disk_trend.per_hour(bytes_on_disk(), now()));
  json.key("mappings").value(keeper.mappings);
  json.key("mapping_budget").value(keeper.mapping_budget);
  json.key("resident_frame_bytes").value(keeper.resident_frame_bytes);
}

void write_site(JsonWriter& json, const Site& site) {
  json.key("id").value(site.id);
  json.key("object_size").value(site.key.size_class < kLargeClass ? class_size(site.key.size_class) : 0);
  json.key("policy").value(site.is_promoted() ? "age-segregated" : site.key.is_mapping ? "kernel" : "jemalloc");
  json.key("jemalloc_bytes").value(site.bytes_in_jemalloc());
  if (site.key.is_mapping) json.key("kernel_bytes").value(site.bytes_from_kernel());
  if (site.has_many_callers) json.key("has_many_callers").value(true);
  if (site.bytes_in_common() != 0) json.key("common_bytes").value(site.bytes_in_common());
  if (site.gross_size() != site.size()) json.key("reclaimed_bytes").value(site.pool->losses.saved_bytes.load());
  json.key("bytes_per_hour").value(site.trend.per_hour(site.gross_size(), now()));
  write_stack(json.key("stack"), *site.stack);
}

void write_cyclic_site(JsonWriter& json, const profile::RoutedSite& site) {
  const BufferBytes bytes(site);
  const bool is_cyclic = site.policy == profile::Policy::kCyclic && (site.proven == nullptr || !cyclic::is_stalled());
  json.key("id").value(site.id_in_reports());
  json.key("object_size").value(site.cyclic.largest <= kLargestSlot ? usable_size(site.cyclic.largest) : 0);
  json.key("policy").value(is_cyclic ? "cyclic" : "demoted");
  json.key("jemalloc_bytes").value(0);
  json.key("cyclic_bytes").value(bytes.held);
  json.key("reused_bytes").value(bytes.reused);
  json.key("bytes_per_hour").value(0);
  write_stack(json.key("stack"), stacks.frames(site.stack));
}

void write_sites(JsonWriter& json) {
  site_table->inspect([&](const auto& sites) {
    uint64_t other_bytes = 0;
    json.key("sites").array([&] {
      for (const Site& site : sites) {
        if (!site.stack) other_bytes += site.bytes_in_jemalloc();
        if (site.stack && site.gross_size() != 0) json.object([&] { write_site(json, site); });
      }
      for (const profile::RoutedSite& site : profile::routed_sites) {
        if (site.stack != StackId::kNone) json.object([&] { write_cyclic_site(json, site); });
      }
    });
    json.key("other_jemalloc_bytes").value(other_bytes);
  });
  json.key("common_pools").array([&] {
    site_table->for_each_common_pool([&](const Pool& pool) {
      json.object([&] {
        json.key("slot_size").value(pool.size_class != kLargeClass ? class_size(pool.size_class) : 0);
        json.key("reclaimed_bytes").value(pool.losses.saved_bytes.load());
      });
    });
  });
}

void write_span(JsonWriter& json, const SpanFacts& span, const KeeperStatus* keeper) {
  json.key("address").value(address_of(span.range.begin));
  json.key("pages").value(span.range.pages());
  json.key("site").value(span.site_id);
  json.key("slot_size").value(span.slot_size);
  json.key("state").value(kSpanStateNames[static_cast<size_t>(span.state)]);
  if (span.reason) json.key("reason").value(kStayNames[static_cast<size_t>(*span.reason)]);
  json.key("age_ms").value(milliseconds_since(span.born));
  json.key("live_bytes").value(span.live_bytes);
  json.key("live_pages").value(span.live_pages);
  if (span.run == nullptr || keeper == nullptr) return;
  if (span.run->used_pages) json.key("used_pages").value(*span.run->used_pages);

  const PageSet in_memory = keeper->observer->in_memory(*span.run);
  const std::optional<Residency> pages = in_memory.empty() ? std::nullopt : keeper->observer->read_pagemap(span.range);
  json.key("resident_pages").value(in_memory.count());
  json.key("private_pages").value(pages ? (pages->own | pages->shared).count() : 0);
  if (keeper->observer->keeps_cache() && span.run->spilled && !span.run->inherited)
    json.key("cached_pages").value((resident_pages(span.range) - in_memory).count());
  if (span.run->frames == nullptr) return;
  json.key("frames").array([&] {
    for (const FrameId frame : std::span(span.run->frames, span.range.pages()))
      json.value(static_cast<uint32_t>(frame));
  });
}

void reset_trends_in_child() {
  disk_trend = {};
  if (!timeline.points().empty()) timeline = {};
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetTrends{reset_trends_in_child};

}  // namespace

void note_sizes() {
  if (process_growth::anonymous_bytes() != 0 && timeline.is_due(now() - process::started())) timeline.note(present());
  // Only the last few periods count, or a burst would be forecast to go on.
  if (const uint64_t bytes = bytes_on_disk()) disk_trend.note(bytes, now(), std::max<Duration>(2 * options.stale, 1s));
}

void write_contents(JsonWriter& json, const KeeperStatus* keeper) {
  json.object([&] {
    json.key("format").value(kFormatName);
    json.key("version").value(kVersion);
    write_process(json);
    write_verdict(json);
    json.key("messages").array([&] { log::for_each_message([&](std::string_view message) { json.value(message); }); });
    write_holders(json);
    if (keeper != nullptr) json.key("keeper").object([&] { write_keeper(json, *keeper); });
    json.key("timeline").array([&] {
      for (const Timeline::Point& point : timeline.points()) write_point(json, point);
      write_point(json, present());
    });
    write_sites(json);
    scripts::write(json);
    errors::write(json.key("errors"));
    write_modules(json.key("modules"));
    json.key("spans").array(
        [&] { take_census([&](const SpanFacts& span) { json.object([&] { write_span(json, span, keeper); }); }); });
  });
}

}  // namespace stanch::report
