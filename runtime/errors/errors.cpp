#include "runtime/errors/errors.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/helper_process.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/options.h"
#include "base/random.h"
#include "base/report_format.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/errors/error_text.h"
#include "runtime/profile/site_writer.h"
#include "runtime/stacks/stack_json.h"
#include "runtime/stacks/stacks.h"

namespace stanch::errors {
namespace {

using Kind = Incident::Kind;

struct Place {
  uint64_t key = 0;
  Incident first;
  StackId stack{};
  std::atomic<uint64_t> count{0};
  bool is_suppressed = false;
};

constinit std::array<Place, 1024> places{};
constinit std::atomic<size_t> places_used{0};
constinit std::atomic<uint64_t> unlisted{0};
constinit log::Once say_too_many;

std::span<Place> listed() { return {places.data(), places_used.load(std::memory_order_acquire)}; }

/// What goes wrong inside memcpy belongs to its caller.
uint64_t key_of(const Incident& incident, StackId stack) {
  uint64_t key =
      scramble(static_cast<uint64_t>(incident.kind) << 32 | static_cast<uint32_t>(incident.object.allocated));
  const std::span<const CodeAddress> frames = stacks.frames(stack);
  const auto outside = std::ranges::find_if_not(frames, &CodeAddress::is_in_libc);
  // Where damage happens to be found says nothing about it.
  if (incident.kind != Kind::kDamage && outside != frames.end()) key += std::bit_cast<uint64_t>(*outside);
  return 2 * key + (incident.object.is_freed ? 1 : 0);
}

Counter counter_of(const Incident& incident) {
  if (incident.call != nullptr) return Counter::kHeapErrors;
  switch (incident.kind) {
    case Kind::kInvalidWrite:
      return incident.has_landed ? Counter::kHeapErrors : Counter::kDroppedWrites;
    case Kind::kInvalidRead:
      return Counter::kAnsweredReads;
    case Kind::kEndlessLoop:
      return Counter::kEscapedLoops;
    default:
      return Counter::kHeapErrors;
  }
}

bool calls_for_a_guard(const Incident& incident) {
  const bool is_access =
      incident.kind == Kind::kInvalidRead || incident.kind == Kind::kInvalidWrite || incident.kind == Kind::kDamage;
  return (is_access || incident.kind == Kind::kDoubleFree) && incident.object.allocated != StackId::kNone &&
         incident.object.home == Incident::Object::Home::kHeap && !options.profile.empty();
}

void announce(Place& place, bool survived) {
  const int process_id = sys::process_id();
  if (log_in_full == nullptr) log::write(one_line(place.first, place.stack, survived).view());
  if (log_in_full == nullptr && !calls_for_a_guard(place.first)) return;
  seccomp::probe();
  const bool ran = run_in_helper_process([&] {
    if (log_in_full != nullptr) place.is_suppressed = !log_in_full(place.first, place.stack, survived, process_id);
    if (calls_for_a_guard(place.first) && !place.is_suppressed) profile::record_guard(place.first.object.allocated);
  });
  if (!ran && log_in_full != nullptr) log::write(one_line(place.first, place.stack, survived).view());
}

void write_place(JsonWriter& json, const Place& place) {
  const Incident& incident = place.first;
  json.key("kind").value(report::kErrorKindNames[static_cast<size_t>(incident.kind)]);
  json.key("count").value(place.count.load());
  json.key("what").value(what_happened(incident, true).view());
  json.key("where").value(whereabouts(incident).view());
  write_stack(json.key("stack"), stacks.frames(place.stack));
  write_stack(json.key("allocated"), stacks.frames(incident.object.allocated));
  write_stack(json.key("freed"), stacks.frames(incident.object.freed));
}

}  // namespace

void report(const Incident& incident, StackId stack, bool survived) {
  count(counter_of(incident));
  const uint64_t key = key_of(incident, stack);
  // A suppression speaks of a whole stack, so another way to the same place is looked at anew.
  const auto known = std::ranges::find_if(listed(), [&](const Place& place) {
    return place.key == key && (!place.is_suppressed || place.stack == stack || incident.kind == Kind::kDamage);
  });
  if (known != listed().end()) {
    ++known->count;
    return;
  }
  if (listed().size() == places.size()) {
    ++unlisted;
    return say_too_many("there are errors at more than ", places.size(), " places; the rest are only counted");
  }
  Place& place = *new (&places[listed().size()]) Place{key, incident, stack, 1};
  announce(place, survived);
  ++places_used;
  if (!survived) return;
  keeper_thread::require_keeper();  // For stanch-inspect.
  keeper_thread::attend();
}

Summary summary() {
  Summary sum{unlisted};
  for (const Place& place : listed()) {
    (place.is_suppressed ? sum.suppressed : sum.errors) += place.count;
    sum.places += !place.is_suppressed && place.count != 0 ? 1 : 0;
  }
  return sum;
}

void write(JsonWriter& json) {
  json.array([&] {
    for (const Place& place : listed()) {
      if (!place.is_suppressed && place.count != 0) json.object([&] { write_place(json, place); });
    }
  });
}

namespace {

void reset_errors_in_child() {
  for (Place& place : listed()) place.count = 0;
  unlisted = 0;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetErrors{reset_errors_in_child};

}  // namespace

}  // namespace stanch::errors
