#include "tools/inspect/input/report.h"

#include "base/pages.h"
#include "tools/inspect/input/fields.h"

namespace stanch::inspect {
namespace {

using namespace fields;

KeeperFacts read_keeper(const Value& json) {
  KeeperFacts keeper;
  for (const auto& feature : collection(json, "features", Value::value_t::object).items()) {
    keeper.features[feature.key()] = feature.value() == true;
  }
  keeper.disk_limit_bytes = number(json, "disk_limit_bytes", INT64_MAX);
  keeper.disk_bytes_per_hour = rate(json, "disk_bytes_per_hour");
  keeper.mappings = number(json, "mappings");
  keeper.mapping_budget = number(json, "mapping_budget");
  keeper.resident_frame_bytes = number(json, "resident_frame_bytes");
  return keeper;
}

Site read_site(const Value& json, const Code& code) {
  const auto bytes = [&](const char* name) { return json.contains(name) ? number(json, name) : 0; };
  return {number(json, "id"),
          number(json, "object_size"),
          text(json, "policy"),
          number(json, "jemalloc_bytes"),
          bytes("cyclic_bytes"),
          bytes("kernel_bytes"),
          bytes("common_bytes"),
          rate(json, "bytes_per_hour"),
          stack(json, code),
          bytes("reused_bytes"),
          bytes("reclaimed_bytes"),
          json.contains("kernel_bytes"),
          json.contains("has_many_callers")};
}

Script read_script(const Value& json, const Code& code) {
  Script script{text(json, "interpreter"), number(json, "recycled_bytes")};
  for (const Value& each : collection(json, "stacks")) {
    const uint64_t kept = number(each, "kept_bytes");
    ScriptStack read{kept, number(each, "recyclable_bytes", kept), rate(each, "bytes_per_hour"), stack(each, code)};
    for (const Value& frame : collection(each, "frames")) {
      read.stack.emplace_back().named = std::make_shared<NamedFrame>(
          NamedFrame{text(frame, "function"), text(frame, "file"), static_cast<int>(number(frame, "line", INT32_MAX)),
                     member(frame, "is_library") == true});
    }
    if (read.stack.empty() || !read.stack.back().named) throw Damage("a stack of the script has no frames");
    script.stacks.push_back(std::move(read));
  }
  return script;
}

Error read_error(const Value& json, const Code& code) {
  return {text(json, "kind"), number(json, "count"),          text(json, "what"),        text(json, "where"),
          stack(json, code),  stack(json, code, "allocated"), stack(json, code, "freed")};
}

Span read_span(const Value& json) {
  Span span;
  span.address = number(json, "address");
  span.pages = number(json, "pages", kChunkPages);
  span.site = number(json, "site");
  span.slot_size = number(json, "slot_size");
  const auto* state = std::ranges::find(report::kSpanStateNames, text(json, "state"));
  if (state == report::kSpanStateNames.end() || span.pages == 0)
    throw Damage("a span has an unknown state, or no pages");
  span.state = static_cast<SpanState>(state - report::kSpanStateNames.begin());
  if (json.contains("reason")) {
    const auto* reason = std::ranges::find(report::kStayNames, text(json, "reason"));
    if (reason != report::kStayNames.end())
      span.reason = static_cast<report::Stay>(reason - report::kStayNames.begin());
  }
  span.age_ms = number(json, "age_ms");
  span.live_bytes = number(json, "live_bytes", span.pages * kPageSize);
  span.live_pages = number(json, "live_pages", span.pages);
  // Only an object of several pages can have some that the program never touched.
  const bool may_be_untouched = json.contains("used_pages") && (span.slot_size == 0 || span.slot_size > kPageSize);
  span.used_pages = std::min(span.live_pages, may_be_untouched ? number(json, "used_pages") : span.pages);
  if (json.contains("resident_pages")) {
    span.resident_pages = number(json, "resident_pages", span.pages);
    span.private_pages = std::min(number(json, "private_pages"), span.resident_pages);
  }
  if (json.contains("cached_pages")) span.cached_pages = number(json, "cached_pages", span.pages);
  if (json.contains("frames")) {
    for (const Value& frame : collection(json, "frames")) span.frames.push_back(as_number(frame, "frames", UINT32_MAX));
    if (span.frames.size() != span.pages) throw Damage("a span does not have one frame for each page");
  }
  return span;
}

Moment read_moment(const Value& json) {
  Moment moment{number(json, "uptime_ms"), number(json, "span_bytes"), number(json, "merged_bytes"),
                number(json, "spilled_bytes"), json.contains("ended_bytes") ? number(json, "ended_bytes") : 0};
  if (json.contains("anonymous_bytes")) moment.anonymous_bytes = number(json, "anonymous_bytes");
  if (!json.contains("sites")) return moment;
  for (const Value& pair : collection(json, "sites")) {
    if (!pair.is_array() || pair.size() != 2) throw Damage("a point of the timeline has a site that is no pair");
    moment.site_bytes[as_number(pair[0], "sites")] = as_number(pair[1], "sites");
  }
  return moment;
}

std::vector<Share> read_shares(const Value& json) {
  std::vector<Share> shares;
  for (size_t holder = 0; holder < kHolderNames.size(); ++holder) {
    const Value& share = member(json, std::string(kHolderNames[holder]));
    shares.push_back({static_cast<Holder>(holder), number(share, "bytes"),
                      share.contains("bytes_per_hour") ? std::optional(rate(share, "bytes_per_hour")) : std::nullopt});
  }
  return shares;
}

Verdict read_verdict(const Value& json) {
  // A name from a later release counts as the first.
  const auto index_in = [&](const auto& names, const char* field) {
    return static_cast<size_t>(std::ranges::find(names, text(json, field)) - names.begin()) % names.size();
  };
  const auto seconds = [&](const char* name) {
    return json.contains(name) ? std::optional(number(json, name)) : std::nullopt;
  };
  return {static_cast<Verdict::State>(index_in(Verdict::kStateNames, "state")),
          static_cast<Verdict::Cause>(index_in(Verdict::kCauseNames, "cause")),
          member(json, "needs_restart") == true,
          number(json, "growth_bytes_per_hour", INT64_MAX),
          number(json, "held_bytes"),
          number(json, "disk_room_bytes", INT64_MAX),
          seconds("seconds_until_disk_limit"),
          seconds("seconds_until_memory_limit")};
}

Report read_report(const Value& json) {
  Report report;
  report.pid = static_cast<int>(number(json, "pid", INT32_MAX));
  report.command = text(json, "command");
  report.unix_time = static_cast<int64_t>(number(json, "unix_time"));
  report.uptime_ms = number(json, "uptime_ms");
  report.stale_ms = number(json, "stale_ms");
  report.spill_dir = text(json, "spill_dir");
  report.anonymous_bytes = number(json, "anonymous_bytes");
  report.page_table_bytes = number(json, "page_table_bytes");
  report.swapped_bytes = number(json, "swapped_bytes");
  report.other_jemalloc_bytes = number(json, "other_jemalloc_bytes");
  for (const auto& counter : collection(json, "counters", Value::value_t::object).items()) {
    report.counters[counter.key()] = as_number(counter.value(), "counters", UINT64_MAX);
  }
  if (json.contains("keeper")) report.keeper = read_keeper(json["keeper"]);
  if (json.contains("memory")) {
    const Value& memory = json["memory"];
    report.memory = {
        number(memory, "limit_bytes"),       number(memory, "headroom_bytes"),
        member(memory, "is_cgroup") == true, member(memory, "is_stated") == true,
        number(memory, "stale_ms"),          memory.contains("reserve_bytes") ? number(memory, "reserve_bytes") : 0};
  }
  if (json.contains("verdict")) report.verdict = read_verdict(json["verdict"]);
  if (json.contains("messages")) {
    for (const Value& message : collection(json, "messages"))
      report.messages.push_back(text({{"message", message}}, "message"));
  }
  if (json.contains("holders")) report.shares = read_shares(json["holders"]);
  report.modules = modules(json);
  for (const Value& site : collection(json, "sites")) report.sites.push_back(read_site(site, report));
  if (json.contains("script")) report.script = read_script(json["script"], report);
  if (json.contains("common_pools")) {
    for (const Value& pool : collection(json, "common_pools"))
      report.reclaimed_in_common[number(pool, "slot_size")] = number(pool, "reclaimed_bytes");
  }
  if (json.contains("errors")) {
    for (const Value& error : collection(json, "errors")) report.errors.push_back(read_error(error, report));
  }
  for (const Value& span : collection(json, "spans")) report.spans.push_back(read_span(span));
  if (json.contains("timeline")) {
    for (const Value& point : collection(json, "timeline")) report.timeline.push_back(read_moment(point));
  }
  return report;
}

}  // namespace

std::optional<Verdict> verdict_of_all(const std::vector<Member>& members) {
  const auto badness = [](const Verdict& each) { return std::tuple(each.needs_restart, each.state, each.cause); };
  const auto soonest = [](std::optional<uint64_t> one, std::optional<uint64_t> other) {
    return one && other ? std::min(one, other) : one ? one : other;
  };
  std::optional<Verdict> all;
  for (const Member& member : members) {
    if (!member.verdict) continue;
    const Verdict sum = all.value_or(Verdict{});
    const Verdict& one = *member.verdict;
    if (!all || badness(one) > badness(sum)) all = one;
    all->growth_per_hour = sum.growth_per_hour + one.growth_per_hour;
    all->held_bytes = sum.held_bytes + one.held_bytes;
    all->disk_room = std::max(sum.disk_room, one.disk_room);
    all->seconds_of_disk = soonest(sum.seconds_of_disk, one.seconds_of_disk);
    all->seconds_to_limit = soonest(sum.seconds_to_limit, one.seconds_to_limit);
  }
  return all;
}

Verdict parse_verdict(const std::string& text, const std::string& origin) {
  try {
    return read_verdict(member(Value::parse(text), "verdict"));
  } catch (const std::exception&) {
    throw Failure(origin + " is damaged");
  }
}

Report parse_report(const std::string& text, const std::string& origin) {
  if (text.empty()) throw Failure(origin + " is empty");
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff"))
    throw Failure(origin + " is in UTF-16; save it as UTF-8");
  if (text.find(report::kFormatName) == std::string::npos) throw Failure(origin + " is not a Stanch report");
  // A value takes up to 160 bytes once it is parsed, however short its text. Each follows one of these characters.
  constexpr ptrdiff_t kMostValues = 8'000'000;
  if (std::ranges::count_if(text, [](char each) { return each == ',' || each == '[' || each == '{'; }) > kMostValues)
    throw Failure(origin + " is too large: a report may have up to " + std::to_string(kMostValues) + " values");
  try {
    const Value json = Value::parse(text);
    if (member(json, "format") != report::kFormatName) throw Failure(origin + " is not a Stanch report");
    if (const uint64_t version = number(json, "version"); version != report::kVersion) {
      throw Failure(origin + " has format version " + std::to_string(version) +
                    ", and this stanch-inspect reads version " + std::to_string(report::kVersion));
    }
    return read_report(json);
  } catch (const Value::parse_error& error) {
    throw Failure(
        origin + " is damaged: " +
        (error.byte > text.size() ? "it is cut short" : "byte " + std::to_string(error.byte) + " is not valid JSON"));
  } catch (const Value::exception&) {
    throw Failure(origin + " is damaged: a number is out of range");
  } catch (const Damage& damage) {
    throw Failure(origin + " is damaged: " + damage.what());
  }
}

}  // namespace stanch::inspect
