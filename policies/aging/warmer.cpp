#include "policies/aging/warmer.h"

#include "base/kernel/proc.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

constexpr size_t kMostWarm = 4 * kChunkSize;
/// The share of a second's demand that lasts through the keeper's other tasks.
constexpr size_t kDemandPerWarmByte = 16;
/// The host cannot map or unmap while a call to populate runs.
constexpr size_t kPopulatedAtOnce = 4 * kBlockSize;
/// Each failure costs a chunk of the stock.
constexpr Duration kRestAfterFailure = 60s;

/// Pages land on the node of the thread that touches them first, which should be the one that will use them.
bool may_use_several_nodes() {
  bool several = false;
  proc::for_each_line("/proc/thread-self/status", [&](std::string_view line) {
    if (line.starts_with("Mems_allowed_list:")) several = line.find_first_of(",-") != std::string_view::npos;
  });
  return several;
}

}  // namespace

Warmer::Warmer(KeeperState& state) : state_(state), resting_until_(may_use_several_nodes() ? Time::max() : Time{}) {}

size_t Warmer::wanted_bytes() const {
  const bool is_affordable = !pressure::is_tight() && !state_.survey.limits_address_space() &&
                             state_.disk.is_accepting(now()) && (!is_shared_ || state_.observer.keeps_cache());
  if (!is_affordable || now() < resting_until_ || asked_.total() <= kChunkSize) return 0;
  return std::min({round_up(asked_.total() / kDemandPerWarmByte, kChunkSize), kMostWarm,
                   round_down(pressure::last_reading().headroom / 32, kChunkSize)});
}

void Warmer::step() {
  if (std::exchange(is_shared_, !state_.relies_on_parking) != is_shared_) abandon();
  const Demand demand = heap->take_warm_demand(is_shared_, wanted_bytes() / 2);
  asked_.add(demand.taken, now());
  const size_t wanted = wanted_bytes();
  if (wanted == 0 && demand.in_stock != 0 && (asked_.total() == 0 || pressure::is_tight())) abandon();
  for (size_t in_stock = demand.in_stock; in_stock < wanted && add_chunk();) in_stock += kChunkSize;
}

bool Warmer::add_chunk() {
  const auto [range, segment] = heap->take_to_warm();
  if (range.size == 0) return false;
  bool is_warm = segment == nullptr || segment->cache_zeros(range);
  for (std::byte* at = range.begin; is_warm && at < range.end(); at += kPopulatedAtOnce)
    is_warm = static_cast<bool>(sys::advise({at, kPopulatedAtOnce}, MADV_POPULATE_WRITE));
  if (!is_warm) {
    state_.give_up_stock(range, segment);
    resting_until_ = now() + kRestAfterFailure;
    return false;
  }
  heap->add_warm(range);
  return true;
}

void Warmer::abandon() {
  for (;;) {
    const auto [range, segment] = heap->take_to_cool();
    if (range.size == 0) return;
    state_.give_up_stock(range, segment);
  }
}

}  // namespace stanch
