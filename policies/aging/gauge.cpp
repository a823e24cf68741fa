#include "policies/aging/gauge.h"

#include <sys/resource.h>

#include "base/aging_parameters.h"
#include "base/options.h"
#include "base/process_growth.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

/// The host counts as rewriting the file for a second, each time that it has dirtied this much more than it allocated.
constexpr int64_t kRewrittenBytes = 128 * kKiB;
/// The kernel starts to write a cgroup's dirty pages at about a tenth of its free memory, and soon throttles the
/// writer.
constexpr uint64_t kHeadroomPerDirtyByte = 10;
/// A page that stays dirty is counted again only once the kernel has written it, which by default takes half a minute.
constexpr Duration kRewriteMemory = 64s;
/// A file that fitted is taken to fit for this long after the host began to copy it.
constexpr Duration kCopyingTime = 5s;
/// Spans are dirtied some time after their birth, and this much may be outstanding.
constexpr int64_t kMostUndirtied = 4 * kMiB;
/// Memory counts as used if the host touches one part of it in this many.
constexpr int64_t kBytesPerTouchedByte = 16;

}  // namespace

void Gauge::read_usage() {
  rusage process{};
  rusage keeper{};
  const bool is_counted =
      sys::call(SYS_getrusage, RUSAGE_SELF, &process) && sys::call(SYS_getrusage, RUSAGE_THREAD, &keeper);
  const long major_faults = process.ru_majflt - keeper.ru_majflt;
  const Usage before =
      std::exchange(usage_, {major_faults + process.ru_minflt - keeper.ru_minflt, major_faults,
                             process.ru_inblock - keeper.ru_inblock, process.ru_oublock - keeper.ru_oublock});
  faults_ = usage_.faults - before.faults;
  if (faults_ != 0 || !is_counted) last_fault_ = now();
  // Another process can bring a page back too, as with process_vm_writev, and that fault is not the host's.
  if (faults_ != 0 || !is_counted || now() - epoch_began_ > 8 * options.stale) ++fault_epoch_, epoch_began_ = now();
  pages_read_ = static_cast<size_t>(std::max(usage_.sectors_read - before.sectors_read, 0L)) * 512 / kPageSize;
  // The first touch of a shared page is a major fault too, but reads nothing.
  const bool may_have_read = has_read() || counter(Counter::kSharedBytes) == 0;
  disk_waits_ = may_have_read && before.faults != 0 ? major_faults - before.major_faults : 0;
  all_disk_waits_ += disk_waits_;
  state_.conditions.host_faults = has_read() || faults_ > 64;
  earlier_read_ = std::exchange(last_read_, has_read() ? now() : last_read_);
  interval_ = now() - std::exchange(updated_at_, now());

  const auto processor_time = [](const rusage& usage) {
    return 1s * (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
           1us * (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec);
  };
  const Duration used = processor_time(process) - processor_time(keeper);
  if (used - processor_time_when_busy_ > options.stale / 25 || !is_counted)
    processor_time_when_busy_ = used, busy_at_ = now();
  state_.conditions.host_is_idle = now() - busy_at_ > options.stale;
  note_dirtied(before.faults != 0 ? usage_.sectors_dirtied - before.sectors_dirtied : 0);
}

/// The kernel counts a page each time that it turns dirty, so this signal holds even while the host is throttled.
void Gauge::note_dirtied(long sectors) {
  // The threads of io_uring that write for the keeper count as the host's.
  const uint64_t total =
      counter(Counter::kBornColdBytes) + counter(Counter::kOverflowBytes) + counter(Counter::kRingWrittenBytes);
  const auto born = static_cast<int64_t>(total - std::exchange(born_in_file_, total));
  undirtied_bytes_ = std::min(undirtied_bytes_, kMostUndirtied) + born - sectors * 512;
  // Not every kernel counts sectors, and one fault may dirty many pages.
  const int64_t touched = std::max(sectors * 512, faults_ * long{kPageSize});
  untouched_bytes_ = std::max<int64_t>(untouched_bytes_ + born - touched * kBytesPerTouchedByte, 0);
  pressure::set_untouched(static_cast<uint64_t>(untouched_bytes_));
  if (undirtied_bytes_ > -kRewrittenBytes) return;
  if (now() - last_rewrite_ > kRewriteMemory) rewritten_bytes_ = 0;
  rewritten_bytes_ += static_cast<uint64_t>(-std::exchange(undirtied_bytes_, 0));
  last_rewrite_ = now();
}

/// Diverting every allocation is slow, so it ends a second after the growth does, until more of the headroom is gone.
uint64_t Gauge::diversion_threshold(uint64_t headroom) {
  const uint64_t usual = state_.conditions.reserve.least / 4 * 3;
  if (headroom >= usual) lowered_threshold_ = UINT64_MAX;
  if (!pressure::diverts()) {
    diverts_since_ = now();
  } else if (now() - std::max(diverts_since_, heap->common_pool_grew_at()) > 1s) {
    lowered_threshold_ = headroom / 8 * 7;
  }
  return std::min(usual, lowered_threshold_);
}

/// A copy counts in the kernel's figure at once, but as part of the file or of a promise until the sweep has seen it.
/// So while a file that fitted is being rewritten, it is taken to fit still, unless the heap has grown.
void Gauge::allow_for_unseen_copies(uint64_t real_headroom) {
  rule::Conditions& conditions = state_.conditions;
  const uint64_t heap_bytes = counter(Counter::kSpanBytes);
  const bool is_copying = conditions.rewrites_file || conditions.lacks_cache;
  if (!is_copying || state_.promised_pages + state_.private_pages == 0) {
    slack_ = conditions.headroom - std::min(conditions.headroom, conditions.file_bytes);
    heap_bytes_with_slack_ = heap_bytes;
    slack_measured_at_ = now();
  }
  const uint64_t growth = heap_bytes - std::min(heap_bytes, heap_bytes_with_slack_);
  const uint64_t slack = std::min(real_headroom, slack_ - std::min(slack_, growth));
  if (now() - slack_measured_at_ > kCopyingTime || conditions.file_grows || slack < conditions.reserve.least / 2)
    return;
  conditions.file_bytes = std::min(conditions.file_bytes, real_headroom - slack);
  conditions.headroom = std::max(conditions.headroom, conditions.file_bytes + slack);
}

void Gauge::note_fall(uint64_t headroom_before, Duration since_last) {
  const uint64_t headroom = pressure::last_reading().headroom_without_cache;
  const auto fallen = static_cast<double>(headroom_before - std::min(headroom_before, headroom));
  const auto own = static_cast<double>((usage_.faults - faults_when_read_) * long{kPageSize});
  const double seconds = std::chrono::duration<double>(since_last).count();
  const double memory = std::chrono::duration<double>(parameters::kFallMemory).count();
  fall_ = (fall_ * memory + fallen) / (memory + seconds);
  fall_by_others_ = (fall_by_others_ * memory + std::max(fallen - own, 0.0)) / (memory + seconds);
}

Duration Gauge::next_look() const {
  const rule::Conditions& conditions = state_.conditions;
  // A host that has just forked, or that faults a lot, may be copying the file at the speed of the disk.
  if (conditions.is_exposed() && conditions.can_evict && (now() - made_private_at_ < 100ms || conditions.host_faults))
    return parameters::kExposedLook;
  const auto left =
      static_cast<double>(conditions.headroom - std::min(conditions.headroom, conditions.reserve.least / 2));
  const std::chrono::duration<double> lasts(std::min(left / (fall_ + 1), 1e3));
  return std::max<Duration>(std::chrono::duration_cast<Duration>(lasts) / 4, parameters::kHurriedWatch / 2);
}

void Gauge::read_limit() {
  const rule::Conditions& conditions = state_.conditions;
  // Our own growth takes page faults. Without any, only other processes can use up the headroom.
  const bool has_grown = usage_.faults - faults_when_read_ > 32;
  const bool has_evicted = conditions.excess() != 0 && conditions.leaving_bytes < leaving_when_read_;
  const Duration gap =
      pressure::wants_reading()                               ? 4 * reading_took_
      : has_evicted || (has_grown && conditions.is_exposed()) ? 20 * reading_took_
      : has_grown && pressure::is_tight()
          ? std::max<Duration>(20ms, 400 * reading_took_)
          : std::max<Duration>(std::min<Duration>(has_grown || conditions.overflows() ? 500ms : 2s, next_look()),
                               100 * reading_took_);
  if (const Time began = now(); began >= read_at_ + gap) {
    const Duration before = read_clock(CLOCK_THREAD_CPUTIME_ID);
    pressure::refresh();
    reading_took_ = read_clock(CLOCK_THREAD_CPUTIME_ID) - before;
    note_fall(std::exchange(headroom_when_read_, pressure::last_reading().headroom_without_cache), began - read_at_);
    read_at_ = began;
    faults_when_read_ = usage_.faults;
    leaving_when_read_ = 0;
  }
  leaving_when_read_ = std::max(leaving_when_read_, conditions.leaving_bytes);
}

void Gauge::measure_headroom(const MemoryLimit& memory) {
  rule::Conditions& conditions = state_.conditions;
  const uint64_t promised = state_.promised_pages * kPageSize;
  conditions.lacks_cache = pressure::is_tight() && (now() - last_read_ < 200ms || promised > memory.headroom);
  const uint64_t shared = counter(Counter::kSharedBytes);
  const uint64_t mapped = std::max(shared, counter(Counter::kSpilledBytes).load());
  conditions.file_bytes = mapped - std::min(mapped, promised + state_.private_pages * kPageSize);
  conditions.headroom = memory.headroom_without_cache - std::min(memory.headroom_without_cache, promised);
  allow_for_unseen_copies(memory.headroom_without_cache);
  conditions.promised = memory.headroom_without_cache - conditions.headroom;
  conditions.private_file_bytes = conditions.file_bytes - std::min(conditions.file_bytes, shared);

  const uint64_t heap_bytes = conditions.heap_pages * kPageSize;
  const auto own = static_cast<double>(heap_bytes - std::min(heap_bytes, conditions.file_bytes));
  const auto all = static_cast<double>(memory.limit - std::min(memory.limit, memory.headroom_without_cache) + 1);
  conditions.share = std::clamp(2 * own / all, parameters::kLeastShare, 1.0);
}

/// Processes that rewrite their files would each copy theirs into the one headroom, so they tell each other.
void Gauge::trade_wants(const MemoryLimit& memory) {
  rule::Conditions& conditions = state_.conditions;
  const bool wants = memory.is_cgroup && now() - last_rewrite_ < kRewriteMemory;
  if (wants && next_trade_ == Time{}) limit_board_.open(pressure::limiting_cgroup().c_str());
  const uint64_t wanted = std::min(conditions.file_bytes + conditions.promised, memory.headroom_without_cache);
  limit_board_.post(Board::Topic::kWantedBlocks, wants ? wanted / kBlockSize : 0);
  const Time began = now();
  if (!wants) conditions.wanted_by_others = 0;
  if (!wants || began < next_trade_) return;
  const Board::Summary others = limit_board_.read(Board::Topic::kWantedBlocks);
  conditions.wanted_by_others = others.sum * kBlockSize;
  conditions.rivals = others.count;
  next_trade_ = began + std::min<Duration>(100 * (now() - began), 250ms);
}

void Gauge::set_reserve(const MemoryLimit& memory, uint64_t earlier_excess) {
  rule::Conditions& conditions = state_.conditions;
  const uint64_t would_fit = conditions.headroom + static_cast<uint64_t>(untouched_bytes_);
  const uint64_t overflow = conditions.file_bytes - std::min(conditions.file_bytes, would_fit);
  // Blocks that were born anonymous go on filling past the allowance, so the room to work in cannot wait for the file.
  if (memory.headroom_without_cache < conditions.reserve.least) in_reserve_at_ = now();
  const auto coming = static_cast<uint64_t>(now() - in_reserve_at_ < parameters::kFallMemory ? fall_ / 4 : 0);
  conditions.reserve = pressure::Reserve::of(memory.limit, std::max(overflow, coming), conditions.can_evict,
                                             static_cast<uint64_t>(fall_by_others_));

  if (conditions.thrashes && earlier_excess < memory.limit / 16)
    yielded_ = std::min(yielded_ + 1.0 * std::min<Duration>(interval_, 50ms) / parameters::kThrashToYield,
                        parameters::kMostYielded);
  if (overflow == 0 || !conditions.can_evict) yielded_ = 0;
  conditions.reserve.whole += static_cast<uint64_t>(yielded_ * static_cast<double>(memory.limit));
  pressure::set_thresholds(conditions.reserve.whole + state_.promised_pages * kPageSize,
                           diversion_threshold(memory.headroom_without_cache));
}

void Gauge::update() {
  rule::Conditions& conditions = state_.conditions;
  read_usage();
  read_limit();

  const auto note_rise = [](Counter which, uint64_t& seen, Time& rose_at) {
    if (const uint64_t total = counter(which); std::exchange(seen, total) != total) rose_at = now();
  };
  note_rise(Counter::kOverflowBytes, overflow_bytes_, overflowed_at_);
  note_rise(Counter::kMadePrivateBytes, made_private_bytes_, made_private_at_);
  conditions.file_grows = now() - overflowed_at_ < 250ms;
  conditions.period = options.stale;
  conditions.heap_pages = counter(Counter::kSpanBytes) / kPageSize;
  if (now() >= next_count_of_growth_) {
    // The heap may be a small part of the process. A short period leaves no time to ask the whole.
    const bool may_grow = options.stale < 2 * parameters::kEagerPeriod ||
                          process_growth::steps() >= parameters::kStepsOfGrowth || process_growth::is_suspect();
    conditions.growing_pages = may_grow ? heap->growing_bytes() / kPageSize : 0;
    next_count_of_growth_ = now() + options.stale / 16;
  }

  // One pass over a leak is no reason to bring it back, unless the kernel may throttle the host for it.
  const uint64_t shared = counter(Counter::kSharedBytes);
  const bool may_be_throttled = pressure::is_tight() || shared * kHeadroomPerDirtyByte > conditions.headroom;
  conditions.rewrites_file = now() - last_rewrite_ < 1s && (may_be_throttled || rewritten_bytes_ > 2 * shared);
  const MemoryLimit memory = pressure::last_reading();
  // Nothing can be moved while observing, so there is no point in hurrying.
  if (memory.limit == 0 || options.mode == Mode::kObserve) return;
  const uint64_t excess = conditions.excess();
  measure_headroom(memory);
  trade_wants(memory);
  set_reserve(memory, excess);
}

}  // namespace stanch
