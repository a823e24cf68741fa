#include "tools/inspect/traces/returns.h"

#include <algorithm>

namespace stanch::inspect {
namespace {

bool is_same_address(const ReturnAddress& one, const ReturnAddress& other) {
  return one.module == other.module && one.offset == other.offset;
}

/// A clone of a function, or the part of it that seldom runs, has a symbol of its own.
bool is_same_function(const Frame& one, const Frame& other) {
  return one.source.bare_name == other.source.bare_name && one.source.function_line == other.source.function_line;
}

/// The frame of `frames` that is in the first function of `chain`, as it is inlined into the others. Null if none is.
const Frame* frame_in(std::span<const Frame> chain, std::span<const Frame> frames) {
  if (frames.size() < chain.size()) return nullptr;
  frames = frames.last(chain.size());
  const auto is_same_call = [](const Frame& one, const Frame& other) {
    return is_same_function(one, other) && one.source.line == other.source.line;
  };
  return is_same_function(frames.front(), chain.front()) &&
                 std::ranges::equal(frames.subspan(1), chain.subspan(1), is_same_call)
             ? &frames.front()
             : nullptr;
}

}  // namespace

const std::vector<Statement>& ReturnFinder::body_of(const SourceFrame& frame) {
  const auto [known, is_new] = bodies_.try_emplace({frame.directory + '/' + frame.file, frame.function_line});
  if (is_new) known->second = read_function_body(symbolizer_.source_of(frame), frame.function_line);
  return known->second;
}

std::vector<Footprint> ReturnFinder::footprints_in(std::span<const Frame> chain, const Stack& trail, size_t oldest) {
  std::vector<Footprint> footprints;
  for (size_t index = oldest + 1; index-- > 0;) {
    // The trail begins with the return, and then has the target and the source of each branch.
    const bool is_transfer = index % 2 == 0 && index != 0;
    const Frames frames = stacks_.frames({&trail[index], 1});
    const Frame* frame = frame_in(chain, frames);
    if (frame != nullptr && frame->source.file == chain.front().source.file)
      footprints.push_back({frame->source.line, is_transfer});
    // An inlined function has ended once its caller branches, and a later run of it is not about this object.
    if (frame == nullptr && is_transfer && chain.size() > 1 && frames.front().source.line != 0) break;
  }
  return footprints;
}

bool ReturnFinder::may_return_object(const Frame& allocation) {
  return allocation.owner != Frame::Owner::kUser ||
         may_hand_over(body_of(allocation.source), allocation.source.line, std::nullopt);
}

bool ReturnFinder::stores_object_elsewhere(const Frame& allocation) {
  return allocation.owner == Frame::Owner::kUser &&
         assigns_through_pointer(body_of(allocation.source), allocation.source.line);
}

void ReturnFinder::name_last_free(Frame& frame) {
  const std::vector<Statement>& body = body_of(frame.source);
  std::vector<int> lines;
  for (const Statement& each : body) {
    const auto leaves = [&](size_t next) {
      return body[next].kind == Statement::Kind::kEnd || body[next].kind == Statement::Kind::kReturn;
    };
    const bool calls = each.kind != Statement::Kind::kCondition && (each.has("(") || each.has("delete"));
    if (calls && std::ranges::any_of(each.next, leaves))
      lines.push_back(each.has("free") || each.has("delete") ? each.first_line : 0);
  }
  if (frame.source.line == 0 && lines.size() == 1) frame.source.line = lines.front();
}

std::optional<ReturnFinder::Return> ReturnFinder::find(const Stack& trail, const Stack& caller, const Stack& site) {
  if (trail.empty()) return std::nullopt;
  // If this call has made the object, the site shows in which inlined function. A tail call's return does not.
  const auto outer = caller.empty() ? site.end() : std::ranges::find_if(site, [&](const ReturnAddress& each) {
    return is_same_address(each, caller.front());
  });
  const bool has_made_it = outer != site.end() && outer != site.begin();
  Frames made = stacks_.frames({has_made_it ? &outer[-1] : &trail.front(), 1});
  if (!has_made_it) made.erase(made.begin(), made.end() - 1);
  const auto allocation = std::ranges::find_if(
      trail, [&](const ReturnAddress& each) { return has_made_it && is_same_address(each, outer[-1]); });
  const size_t oldest = std::min(static_cast<size_t>(allocation - trail.begin()), trail.size() - 1);

  for (std::span<const Frame> chain = made; !chain.empty(); chain = chain.subspan(1)) {
    if (chain.front().owner != Frame::Owner::kUser) continue;
    const std::vector<Statement>& body = body_of(chain.front().source);
    const int allocation_line = has_made_it ? chain.front().source.line : 0;
    const std::optional<WayOut> way =
        find_way_out(body, footprints_in(chain, trail, chain.size() > 1 ? oldest : trail.size() - 1), allocation_line);
    if (chain.size() > 1 && may_hand_over(body, allocation_line, way)) continue;
    Return found{{chain.begin(), chain.end()}, way && way->statement + 1 == body.size()};
    found.frames.front().source.line = way ? body[way->statement].first_line : 0;
    return found;
  }
  return std::nullopt;
}

}  // namespace stanch::inspect
