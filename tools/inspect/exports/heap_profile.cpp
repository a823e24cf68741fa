// The field numbers are those of pprof's proto/profile.proto.
#include <protozero/pbf_writer.hpp>

#define ZLIB_CONST
#include <zlib.h>

#include "base/files.h"
#include "tools/inspect/exports/exports.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/views/totals.h"

namespace stanch::inspect {
namespace {

using Message = protozero::pbf_writer;

enum ProfileField : uint8_t {
  kSampleType = 1,
  kSample,
  kMapping,
  kLocation,
  kFunction,
  kString,
  kTimeNanos = 9,
  kDefaultSampleType = 14
};

/// Each module is given a made-up place, since a report keeps only offsets.
constexpr uint64_t kModuleSpacing = uint64_t{1} << 36;

class ProfileWriter {
 public:
  ProfileWriter(const Report& report, Symbolizer& symbolizer) : report_(report), symbolizer_(symbolizer) { string(""); }

  std::string write() && {
    for (const auto& [type, unit] : {std::pair{"inuse_objects", "count"},
                                     {"inuse_space", "bytes"},
                                     {"stale_space", "bytes"},
                                     {"spilled_space", "bytes"}})
      add(kSampleType, {string(type), string(unit)});
    // A script's stacks account for the same bytes as the sites do, so they have a type of their own.
    if (has_lines_) add(kSampleType, {string("script_space"), string("bytes")});
    Message(bytes_).add_uint64(kDefaultSampleType, string(has_lines_ ? "script_space" : "inuse_space"));
    Message(bytes_).add_int64(kTimeNanos,
                              std::min<int64_t>(report_.unix_time, INT64_MAX / 1'000'000'000) * 1'000'000'000);
    // pprof takes the first mapping for the program.
    for (const bool is_library : {false, true}) {
      for (uint64_t id = 1; id <= report_.modules.size(); ++id) {
        const Module& module = report_.modules[id - 1];
        if ((module.path.find(".so") != std::string::npos) == is_library)
          add(kMapping, {id, id * kModuleSpacing, (id + 1) * kModuleSpacing, 0, string(module.path),
                         string(module.build_id), 1, 1, 1, 1});
      }
    }
    const Totals totals(report_);
    for (const Site& site : report_.sites) {
      const Holdings& held = totals.by_site.at(site.id);
      const uint64_t objects = site.object_size != 0 ? held.live / site.object_size : 1;
      add_sample(site.stack, {objects, held.live, held.stale(), held.spilled, 0}, site.policy);
    }
    if (has_lines_) {
      for (const ScriptStack& each : report_.script->stacks)
        add_sample(each.stack, {0, 0, 0, 0, each.kept_bytes}, "script");
    }
    return std::move(bytes_);
  }

 private:
  /// A message whose fields are numbers, from field 1 on.
  static std::string numbers(std::initializer_list<uint64_t> values) {
    std::string bytes;
    uint32_t field = 0;
    for (const uint64_t value : values) Message(bytes).add_uint64(++field, value);
    return bytes;
  }
  void add(ProfileField field, std::initializer_list<uint64_t> values) {
    Message(bytes_).add_message(field, numbers(values));
  }

  uint64_t string(const std::string& text) {
    const auto [known, is_new] = strings_.try_emplace(text, strings_.size());
    if (is_new) Message(bytes_).add_string(kString, printable(text));
    return known->second;
  }

  uint64_t function(const std::string& name, const std::string& file) {
    const auto [known, is_new] = functions_.try_emplace({name, file}, functions_.size() + 1);
    if (is_new) add(kFunction, {known->second, string(name), string(name), string(file)});
    return known->second;
  }

  uint64_t location(const ReturnAddress& address) {
    const uint64_t mapping = address.module ? *address.module + 1 : 0;
    const auto [known, is_new] = locations_.try_emplace(
        {mapping, address.offset, address.named ? address.named->text() : ""}, locations_.size() + 1);
    if (!is_new) return known->second;
    std::string bytes = numbers({known->second, mapping, mapping * kModuleSpacing + address.offset});
    const std::string module =
        address.module ? std::string(file_name_of(report_.modules[*address.module].path)) + '+' : "";
    for (const SourceFrame& frame : symbolizer_.describe(report_, address)) {
      constexpr uint32_t kLine = 4;
      const uint64_t id =
          function(frame.function.empty() ? module + hex_text(address.offset) : frame.function, frame.file);
      Message(bytes).add_message(kLine, numbers({id, static_cast<uint64_t>(frame.line)}));
    }
    Message(bytes_).add_message(kLocation, bytes);
    return known->second;
  }

  void add_sample(const std::vector<ReturnAddress>& stack, const std::array<uint64_t, 5>& values,
                  const std::string& policy) {
    enum SampleField : uint8_t { kLocations = 1, kValues, kLabel };
    std::string bytes;
    for (const ReturnAddress& address : stack) Message(bytes).add_uint64(kLocations, location(address));
    for (const uint64_t value : std::span(values).first(has_lines_ ? 5 : 4)) Message(bytes).add_uint64(kValues, value);
    Message(bytes).add_message(kLabel, numbers({string("policy"), string(policy)}));
    Message(bytes_).add_message(kSample, bytes);
  }

  const Report& report_;
  Symbolizer& symbolizer_;
  const bool has_lines_ = report_.script && !report_.script->stacks.empty();
  std::string bytes_;
  std::map<std::string, uint64_t> strings_;
  std::map<std::pair<std::string, std::string>, uint64_t> functions_;
  std::map<std::tuple<uint64_t, uint64_t, std::string>, uint64_t> locations_;
};

std::string gzip(const std::string& bytes) {
  constexpr int kWindowWithGzipHeader = MAX_WBITS + 16;
  z_stream stream{};
  if (deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, kWindowWithGzipHeader, MAX_MEM_LEVEL,
                   Z_DEFAULT_STRATEGY) != Z_OK)
    throw std::bad_alloc();
  std::string packed(deflateBound(&stream, bytes.size()), '\0');
  stream.next_in = reinterpret_cast<const Bytef*>(bytes.data());
  stream.avail_in = bytes.size();
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = packed.size();
  deflate(&stream, Z_FINISH);
  packed.resize(stream.total_out);
  deflateEnd(&stream);
  return packed;
}

}  // namespace

std::string heap_profile(const Report& report, Symbolizer& symbolizer) {
  return gzip(ProfileWriter(report, symbolizer).write());
}

}  // namespace stanch::inspect
