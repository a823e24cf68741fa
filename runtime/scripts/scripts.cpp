#include "runtime/scripts/scripts.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/log.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/process/process.h"
#include "runtime/scripts/interpreter.h"
#include "runtime/sites/site_table.h"

namespace stanch::scripts {
namespace {

constexpr std::array kInterpreters{&kPython, &kRuby};

/// Following an interpreter's own objects costs time and shows in its diagnostics. So it begins only once the process
/// has mapped this much or run for this long, which leaves out short helpers.
constexpr uint64_t kMappedBeforeFollowing = 4 * kMiB;
constexpr Duration kTimeBeforeFollowing = 5s;
/// Samples of those objects are spaced to take a hundredth of the time. A Sampler's spacing is a thousandth of its
/// period.
constexpr int kPeriodPerCost = 100 * 1000;

constinit std::atomic<const Interpreter*> loaded{nullptr};
constinit std::atomic<const Interpreter*> last_found{nullptr};
constinit std::atomic<uintptr_t> interpreter_bias{0};
constinit std::atomic<int> readers{0};  ///< Threads that are reading their stacks.
constinit Sampler object_sampler GUARDED_BY(stacks_mutex);
constinit std::atomic<Duration> sample_cost{0ns};
constinit log::Once say_unknown_build;

void find_interpreter(const ElfImage& image) {
  const Lock lock(stacks_mutex);
  for (const Interpreter* each : kInterpreters) {
    const Interpreter::Finding finding = loaded == nullptr ? each->find_in(image) : Interpreter::Finding::kAbsent;
    if (finding == Interpreter::Finding::kFound) interpreter_bias = image.bias(), loaded = last_found = each;
    if (finding == Interpreter::Finding::kUnknownBuild) {
      say_unknown_build("RUNTIME_SCRIPTS cannot read the lines of this build of ", each->name,
                        ", so reports have native stacks only. It knows ", each->known_builds);
    }
  }
}

bool add_sample(const void* object, uint64_t bytes, bool is_own, CodeAddress native) {
  ScriptStack stack;
  ++readers;
  const Interpreter* interpreter = loaded;
  if (interpreter != nullptr && !interpreter->is_ending()) interpreter->read_stack(stack);
  --readers;
  if (interpreter == nullptr || stack.text().empty()) return false;
  count(Counter::kScriptSamples);
  const Lock lock(stacks_mutex);
  if (interpreter->collections != nullptr) ledger->note_collections(interpreter->collections(), interpreter->identity);
  const uint64_t identity = is_own && interpreter->identity != nullptr ? interpreter->identity(object) : 0;
  return ledger->add(object, bytes, identity, stack.text(), native);
}

/// A reader needs microseconds. One that takes longer has been stopped, perhaps by the thread that waits here.
void wait_for_readers() {
  for (const Time until = now() + 100ms; readers != 0 && now() < until;) sleep_for(100us);
}

void reset_readers_in_child() { readers = 0; }
STANCH_RESET_IN_CHILD constexpr ChildReset kResetReaders{reset_readers_in_child};

}  // namespace

void begin() { ledger.construct(); }

void attend(StackFrame caller) {
  const std::optional<ElfImage> image = image_holding(caller.return_address());
  if (image && loaded == nullptr && !say_unknown_build.was_said()) find_interpreter(*image);
  const Interpreter* interpreter = loaded;
  if (!image || interpreter == nullptr || image->bias() != interpreter_bias) return;
  const bool follows_objects =
      site_table->bytes_mapped_by_kernel() + counter(Counter::kMappedBytes) >= kMappedBeforeFollowing ||
      now() - process::started() >= kTimeBeforeFollowing;
  interpreter->attend(follows_objects);
  if (follows_objects) keeper_thread::want_keeper();  // It is the keeper that answers stanch-inspect.
}

void sample_allocation(const void* object, uint64_t bytes, StackFrame caller) {
  if (loaded == nullptr) return;
  const CodeAddress native = modules.locate(caller.return_address());
  const bool is_interpreters = native.module() == nullptr || native.module()->bias == interpreter_bias;
  samples.remove(object);
  add_sample(object, bytes, false, is_interpreters ? CodeAddress{} : native);
}

bool sample_object(const void* object, size_t size, size_t true_size) {
  const Inside inside;
  if (!inside || object == nullptr) return false;
  const Time began = now();
  Draw draw;
  {
    const Lock lock(stacks_mutex);
    draw = object_sampler.draw(size, sample_cost.load() * kPeriodPerCost, 0, now);
    bytes_until_sample = static_cast<int64_t>(object_sampler.countdown());
  }
  const bool is_added = draw.ordinary != 0 && add_sample(object, draw.ordinary * true_size / size, true, {});
  sample_cost = (sample_cost.load() * 15 + std::min<Duration>(now() - began, 50us)) / 16;
  return is_added;
}

void forget(const void* object) {
  if (const Interpreter* interpreter = loaded; interpreter == nullptr || !interpreter->is_ending())
    samples.remove(object);
}

void before_unmapping(PageRange range) {
  const Interpreter* interpreter = loaded;
  // As it ends, an interpreter unmaps the frames of threads that are still running native code.
  if (interpreter != nullptr && interpreter->is_ending()) return wait_for_readers();
  if (interpreter == nullptr || interpreter->identity == nullptr) return;
  if (const Inside inside; inside) {
    const Lock lock(stacks_mutex);
    samples.remove_all_in(range);
  }
}

void before_unloading() {
  // An interpreter is shut down before it is unloaded. If it stays after all, its next call finds it again.
  const Interpreter* interpreter = loaded;
  if (interpreter != nullptr && interpreter->is_ending()) loaded = nullptr, wait_for_readers();
}

void before_new_thread() {
  const Interpreter* interpreter = loaded;
  if (interpreter != nullptr && interpreter->before_new_thread != nullptr && !interpreter->is_ending())
    interpreter->before_new_thread();
}

void write(JsonWriter& json) {
  const Interpreter* interpreter = last_found;
  if (interpreter == nullptr) return;
  json.key("script").object([&] {
    json.key("interpreter").value(interpreter->name);
    const Lock lock(stacks_mutex);
    ledger->write(json);
  });
}

}  // namespace stanch::scripts
