#include "uffd/spill/disk.h"

#include <sys/resource.h>

#include "base/arena.h"
#include "base/child_reset.h"
#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"
#include "base/pressure.h"

namespace stanch {
namespace {

// Failures that have no errno.
constexpr int kInMemory = -1;
constexpr int kAtLimit = -2;
constexpr int kAtDirectoryLimit = -3;

constinit log::Once say_disk_trouble;
constinit log::Once say_limit_reached;
constinit log::Once say_uncounted;

constinit uint64_t left_by_earlier_keepers = 0;
STANCH_RESET_IN_CHILD constexpr ChildReset kResetDisk{[] { left_by_earlier_keepers = 0; }};

/// How many segments may be open. The host's limit on descriptors applies to our table too, and the rest of the keeper
/// needs a few.
size_t descriptor_allowance() {
  rlimit limit{1024, 1024};
  sys::call(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
  const size_t usable = std::clamp<rlim_t>(limit.rlim_cur, 33, 1024);
  return usable - std::max<size_t>(32, 24 + usable / 8);  // An eighth is for the lineage.
}

}  // namespace

// A run that could not be made private still needs its segment's handle.
Disk::~Disk() {
  left_by_earlier_keepers = own_bytes();
  if (counter(Counter::kSharedBytes) == 0) segments_.clear_and_dispose(arena::Destroy{});
}

uint64_t Disk::own_bytes() const { return used_bytes_ + std::min(inherited_bytes_, left_by_earlier_keepers); }

bool Disk::is_accepting(Time now) const {
  return !options.spill_dir.empty() && now >= resting_until_ && options.mode != Mode::kObserve;
}

void Disk::rest() { resting_until_ = now() + std::max<Duration>(4 * pressure::period(), 20ms); }

void Disk::report_failure(int error) {
  if (error == EFAULT) return;  // The host protected a page as we wrote it, which is no fault of the disk's.
  last_failure_ = error;
  const Quoted directory{options.spill_dir.view()};
  if (error == kInMemory) {
    say_disk_trouble(directory, " is held in memory, so spilling there would save nothing; ",
                     "stale pages stay in RAM. Set RUNTIME_SPILL_DIR to a directory on a disk");
  } else if (error == kAtLimit) {
    say_limit_reached("the spill limit of ", Bytes{options.spill_limit.value_or(round_down(limit(), kMiB))},
                      " is reached; further stale pages stay in RAM. RUNTIME_SPILL_LIMIT raises it");
  } else if (error == kAtDirectoryLimit) {
    say_limit_reached("the limit of ", Bytes{options.spill_dir_limit.value_or(0)}, " for all that spill to ", directory,
                      " is reached; further stale pages stay in RAM. RUNTIME_SPILL_DIR_LIMIT raises it");
  } else {
    say_disk_trouble("cannot spill to ", directory, ": ", Errno{error},
                     "; stale pages stay in RAM until it works. RUNTIME_SPILL_DIR chooses another directory");
  }
  rest();
}

int Disk::lack_of_space(size_t bytes) {
  if (!space_) {
    space_ = DiskSpace::at(options.spill_dir.c_str());
    if (!traits_ || traits_->error != 0 || !traits_->is_final) traits_ = DiskTraits::of(options.spill_dir.c_str());
  }
  if (traits_->is_in_memory) return kInMemory;
  if (traits_->error != 0) return traits_->error;
  if (space_->error != 0) return space_->error;
  if (space_->free < space_->reserve + bytes) return ENOSPC;
  const uint64_t used = used_bytes_ + inherited_bytes_;
  if (used + bytes > options.spill_limit.value_or((used + space_->free) / 2)) return kAtLimit;
  if (!options.spill_dir_limit) return 0;
  const bool is_granted = share_.claim(options.spill_dir.c_str(), own_bytes() + bytes, *options.spill_dir_limit);
  if (share_.error() != 0) {
    say_uncounted("cannot lock ", Quoted{options.spill_dir.view()}, " (", Errno{share_.error()},
                  "), so RUNTIME_SPILL_DIR_LIMIT counts for each process alone");
  }
  return is_granted ? 0 : kAtDirectoryLimit;
}

bool Disk::has_space_for(size_t bytes) {
  const int error = lack_of_space(bytes);
  if (error != 0) report_failure(error);
  return error == 0;
}

Segment* Disk::open_segment(PageRange range, int& error) {
  // A shared segment stays open, since its write-backs must be watched.
  const size_t allowance = descriptor_allowance();
  size_t open = static_cast<size_t>(std::ranges::count_if(segments_, &Segment::is_shared));
  DiskTraits traits = *traits_;
  if (open >= allowance - allowance / 4) traits.obstacle_to_sharing = "there are too few descriptors";
  for (Segment& segment : segments_) {
    if (segment.is_open() && !segment.is_shared() && ++open >= allowance) segment.close();
  }

  Descriptor file = create_spill_file(options.spill_dir.c_str());
  error = file ? ENOMEM : file.error();
  std::byte* region = origin_ + round_down(static_cast<size_t>(range.begin - origin_), Segment::kSize);
  Segment* segment = file ? arena::create<Segment>(std::move(file), region, traits) : nullptr;
  if (segment != nullptr) segments_.push_front(*segment);
  return segment;
}

Segment* Disk::occupy(PageRange range, size_t bytes, int& error) {
  changed_ = true;
  error = lack_of_space(bytes);
  if (error != 0) return nullptr;
  const auto found = std::ranges::find_if(segments_, [&](const Segment& each) { return each.has_room_for(range); });
  Segment* segment = found != segments_.end() ? &*found : open_segment(range, error);
  if (segment != nullptr) error = segment->occupy(range, current_generation());
  if (error != 0 || !claim_space(bytes)) return nullptr;
  last_failure_ = 0;
  return segment;
}

Segment* Disk::reserve(PageRange range, size_t bytes, Sharing& sharing) {
  int error = 0;
  if (sharing == Sharing::kShared && is_accepting(now())) {
    if (Segment* segment = reserve_for_sharing(range, error)) return segment;
  }
  sharing = Sharing::kPrivate;
  error = 0;
  Segment* segment = is_accepting(now()) ? occupy(range, bytes, error) : nullptr;
  if (error != 0) report_failure(error);
  return segment;
}

Segment* Disk::reserve_for_sharing(PageRange range, int& error) {
  error = lack_of_space(range.size);
  if (error == 0 && traits_->obstacle_to_sharing != nullptr) error = EOPNOTSUPP;
  Segment* segment = error == 0 ? occupy(range, range.size, error) : nullptr;
  if (segment == nullptr) return nullptr;
  error = segment->reserve_for_sharing(range);
  if (error != 0) segment->vacate_unused(range);
  return error == 0 ? segment : nullptr;
}

int Disk::reserve_again(Run& run) {
  if (run.was_shared && !run.has_holes) return 0;
  changed_ = true;
  int error = lack_of_space(run.range.size);
  if (error == 0) error = run.segment->reserve_for_sharing(run.range);
  if (error == 0) run.has_holes = false;
  return error;
}

bool Disk::claim_space(size_t bytes) {
  changed_ = true;
  if (!has_space_for(bytes)) return false;
  used_bytes_ += bytes;
  space_->free -= bytes;
  return true;
}

uint64_t Disk::limit() const {
  if (options.spill_dir.empty()) return 0;
  const DiskSpace space = DiskSpace::at(options.spill_dir.c_str());
  const uint64_t used = used_bytes_ + inherited_bytes_;
  uint64_t room = traits_ && traits_->is_in_memory ? 0 : space.free - std::min(space.free, space.reserve);
  if (const std::optional<uint64_t> for_all = options.spill_dir_limit)
    room = std::min(room, *for_all - std::min(*for_all, share_.claimed_by_others() + own_bytes()));
  return std::min(options.spill_limit.value_or((used + space.free) / 2), used + room);
}

bool Disk::works() const {
  constexpr std::array kNoFaults{0, kAtLimit, kAtDirectoryLimit, ENOSPC, EDQUOT};
  return !options.spill_dir.empty() && std::ranges::count(kNoFaults, last_failure_) != 0;
}

uint64_t Disk::room() const {
  const uint64_t most = works() ? limit() : 0;
  return most - std::min(most, used_bytes_ + inherited_bytes_);
}

double Disk::seconds_left(double own, double of_all) const {
  const DiskSpace space = DiskSpace::at(options.spill_dir.c_str());
  const auto used = static_cast<double>(used_bytes_ + inherited_bytes_);
  const auto free = static_cast<double>(space.free);
  // By default a process stops once it uses as much as is still free.
  double seconds =
      options.spill_limit ? (static_cast<double>(*options.spill_limit) - used) / own : (free - used) / (own + of_all);
  seconds = std::min(seconds, (free - static_cast<double>(space.reserve)) / of_all);
  if (const std::optional<uint64_t> for_all = options.spill_dir_limit)
    seconds = std::min(
        seconds,
        (static_cast<double>(*for_all) - static_cast<double>(share_.claimed_by_others() + own_bytes())) / of_all);
  return std::max(seconds, 0.0);
}

void Disk::rebind(Run& run, Segment* segment, Sharing sharing) {
  STANCH_CHECK(!run.shared);
  changed_ = true;
  if (run.segment != nullptr) {
    run.segment->vacate(run.range, current_generation());
  } else if (run.inherited) {
    inherited_bytes_ -= run.range.size;
  }
  if (std::exchange(run.spilled, false)) uncount(Counter::kSpilledBytes, run.range.size);
  run.has_holes = run.was_shared = false;
  run.segment = segment;
  run.inherited = false;
  run.file_backed = segment != nullptr || run.merged != Merged::kNo;
  if (segment != nullptr) note_spilled(run);
  if (sharing == Sharing::kShared) run.mark_shared();
}

bool Disk::write_what_was_shared(Run& run) {
  if (!run.was_shared || run.shared || run.segment == nullptr) return true;
  run.was_shared = run.segment->sync(run.range) != 0;
  return !run.was_shared;
}

void Disk::note_spilled(Run& run) {
  if (!std::exchange(run.spilled, true)) count(Counter::kSpilledBytes, run.range.size);
}

void Disk::inherit(Run& run) {
  run.segment = nullptr;
  run.inherited = run.file_backed && run.merged == Merged::kNo;
  run.spilled = false;
  if (!run.inherited) return;
  inherited_bytes_ += run.range.size;
  note_spilled(run);
}

bool Disk::is_unshared(const Run& run, Lineage::Generation last) const {
  return run.segment != nullptr && run.segment->is_open() &&
         !heirs_.may_hold(run.segment->generation_of(run.range), last);
}

const Lineage::Heirs& Disk::refresh_lineage() {
  if (lineage_) heirs_ = lineage_->find_heirs();
  return heirs_;
}

bool Disk::has_living_children() { return lineage_ && refresh_lineage().may_hold(1); }

Lineage::Generation Disk::current_generation() { return (lineage_ ? *lineage_ : lineage_.emplace()).current(); }

void Disk::drop_cache_of_holes() const {
  for (const Segment& segment : segments_) segment.drop_cache_of_holes();
}

void Disk::tidy(Time now) {
  // Blocks that a child holds are asked about again now and then.
  space_.reset();
  if (!changed_ && now < next_reclaim_) return;
  next_reclaim_ = now + std::max<Duration>(options.stale, 100ms);
  const auto waits_for_reclaim = [](const Segment& segment) {
    return segment.is_open() && segment.has_vacated_blocks();
  };
  const bool reclaiming = std::ranges::any_of(segments_, waits_for_reclaim);
  if (!std::exchange(changed_, false) && !reclaiming) return;

  segments_.remove_and_dispose_if([](const Segment& segment) { return segment.is_empty(); }, arena::Destroy{});
  if (reclaiming) refresh_lineage();
  used_bytes_ = frame_bytes_;
  for (Segment& segment : segments_) {
    if (waits_for_reclaim(segment)) segment.reclaim(heirs_);
    segment.measure();
    used_bytes_ += segment.disk_bytes();
  }
  share_.shrink_to(own_bytes());
  // What is on the disk already counts, even beyond the limit.
  if (options.spill_dir_limit) share_.claim(options.spill_dir.c_str(), own_bytes(), UINT64_MAX);
  counter(Counter::kDiskBytes) = used_bytes_ + inherited_bytes_;
}

}  // namespace stanch
