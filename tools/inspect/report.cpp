#include "tools/inspect/report.h"

#include <nlohmann/json.hpp>

#include "base/pages.h"
#include "base/text.h"

namespace stanch::inspect {
namespace {

using Json = nlohmann::json;

/// No true figure comes near this, and a report's worth of them can be added without overflow.
constexpr uint64_t kLargestNumber = uint64_t{1} << 47;

struct Damage : std::runtime_error {
  using std::runtime_error::runtime_error;
};

const Json& member(const Json& object, const std::string& name) {
  if (!object.is_object() || !object.contains(name)) throw Damage("\"" + name + "\" is missing");
  return object[name];
}

uint64_t as_number(const Json& value, const std::string& name, uint64_t largest = kLargestNumber) {
  if (!value.is_number_unsigned() || value.get<uint64_t>() > largest) throw Damage("\"" + name + "\" is out of range");
  return value.get<uint64_t>();
}

uint64_t number(const Json& object, const std::string& name, uint64_t largest = kLargestNumber) {
  return as_number(member(object, name), name, largest);
}

int64_t rate(const Json& object, const std::string& name) {
  if (!member(object, name).is_number_integer()) throw Damage("\"" + name + "\" is not a whole number");
  return std::clamp<int64_t>(object[name].get<int64_t>(), INT64_MIN / 2, INT64_MAX / 2);
}

const Json& collection(const Json& object, const std::string& name, Json::value_t type = Json::value_t::array) {
  if (member(object, name).type() != type) throw Damage("\"" + name + "\" has the wrong type");
  return object[name];
}

/// Undoes the %XX escapes.
std::string text(const Json& object, const std::string& name) {
  const auto& escaped = collection(object, name, Json::value_t::string).get_ref<const std::string&>();
  std::string plain;
  for (size_t at = 0; at < escaped.size(); ++at) {
    const std::string digits = escaped[at] == '%' ? escaped.substr(at + 1, 2) : "";
    const std::optional<uint64_t> byte = leading_number(digits, 16);
    plain += byte ? static_cast<char>(*byte) : escaped[at];
    at += byte ? digits.size() : 0;
  }
  return plain;
}

KeeperFacts read_keeper(const Json& json) {
  KeeperFacts keeper;
  for (const auto& feature : collection(json, "features", Json::value_t::object).items()) {
    keeper.features[feature.key()] = feature.value() == true;
  }
  keeper.disk_limit_bytes = number(json, "disk_limit_bytes", INT64_MAX);
  keeper.disk_bytes_per_hour = rate(json, "disk_bytes_per_hour");
  keeper.mappings = number(json, "mappings");
  keeper.mapping_budget = number(json, "mapping_budget");
  keeper.resident_frame_bytes = number(json, "resident_frame_bytes");
  return keeper;
}

Site read_site(const Json& json, size_t modules) {
  Site site{number(json, "id"),           number(json, "object_size"),
            text(json, "policy"),         number(json, "jemalloc_bytes"),
            rate(json, "bytes_per_hour"), {}};
  for (const Json& frame : collection(json, "stack")) {
    if (!frame.is_array() || frame.size() != 2) throw Damage("a frame of a stack is not a module and an offset");
    ReturnAddress& address = site.stack.emplace_back();
    if (frame[0] != -1) address.module = as_number(frame[0], "stack");
    if (address.module >= modules) throw Damage("a stack names a module that is not listed");
    address.offset = as_number(frame[1], "stack");
  }
  return site;
}

Span read_span(const Json& json) {
  Span span;
  span.address = number(json, "address");
  span.pages = number(json, "pages", kChunkPages);
  span.site = number(json, "site");
  span.slot_size = number(json, "slot_size");
  const auto* state = std::ranges::find(report::kSpanStateNames, text(json, "state"));
  if (state == report::kSpanStateNames.end() || span.pages == 0)
    throw Damage("a span has an unknown state, or no pages");
  span.state = static_cast<SpanState>(state - report::kSpanStateNames.begin());
  span.age_ms = number(json, "age_ms");
  span.live_bytes = number(json, "live_bytes", span.pages * kPageSize);
  span.live_pages = number(json, "live_pages", span.pages);
  if (json.contains("resident_pages")) {
    span.resident_pages = number(json, "resident_pages", span.pages);
    span.private_pages = std::min(number(json, "private_pages"), span.resident_pages);
  }
  if (json.contains("frames")) {
    for (const Json& frame : collection(json, "frames")) span.frames.push_back(as_number(frame, "frames", UINT32_MAX));
    if (span.frames.size() != span.pages) throw Damage("a span does not have one frame for each page");
  }
  return span;
}

Report read_report(const Json& json) {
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
  for (const auto& counter : collection(json, "counters", Json::value_t::object).items()) {
    report.counters[counter.key()] = as_number(counter.value(), "counters", UINT64_MAX);
  }
  if (json.contains("keeper")) report.keeper = read_keeper(json["keeper"]);
  for (const Json& module : collection(json, "modules"))
    report.modules.push_back({text(module, "path"), text(module, "build_id")});
  for (const Json& site : collection(json, "sites")) report.sites.push_back(read_site(site, report.modules.size()));
  for (const Json& span : collection(json, "spans")) report.spans.push_back(read_span(span));
  return report;
}

}  // namespace

Report parse_report(const std::string& text, const std::string& origin) {
  if (text.empty()) throw Failure(origin + " is empty");
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff"))
    throw Failure(origin + " is in UTF-16; save it as UTF-8");
  if (text.find(report::kFormatName) == std::string::npos) throw Failure(origin + " is not a Stanch report");
  try {
    const Json json = Json::parse(text);
    if (member(json, "format") != report::kFormatName) throw Failure(origin + " is not a Stanch report");
    if (const uint64_t version = number(json, "version"); version != report::kVersion) {
      throw Failure(origin + " has format version " + std::to_string(version) +
                    ", and this stanch-inspect reads version " + std::to_string(report::kVersion));
    }
    return read_report(json);
  } catch (const Json::parse_error& error) {
    throw Failure(
        origin + " is damaged: " +
        (error.byte > text.size() ? "it is cut short" : "byte " + std::to_string(error.byte) + " is not valid JSON"));
  } catch (const Json::exception&) {
    throw Failure(origin + " is damaged: a number is out of range");
  } catch (const Damage& damage) {
    throw Failure(origin + " is damaged: " + damage.what());
  }
}

}  // namespace stanch::inspect
