#include "uffd/spill/disk.h"

#include <sys/resource.h>

#include "base/arena.h"
#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"

namespace stanch {
namespace {

constinit log::Once say_disk_trouble;
constinit log::Once say_limit_reached;

/// How many segments may be open. The host's limit on descriptors applies to our table too, and the rest of the keeper
/// needs a few.
size_t descriptor_allowance() {
  rlimit limit{1024, 1024};
  sys::call(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
  return std::clamp<rlim_t>(limit.rlim_cur, 33, 1024) - 32;
}

}  // namespace

Disk::~Disk() { segments_.clear_and_dispose(arena::Destroy{}); }

bool Disk::is_accepting(Time now) const { return !options.spill_dir.empty() && now >= resting_until_; }

void Disk::rest() { resting_until_ = now() + std::max<Duration>(4 * options.stale, 20ms); }

void Disk::report_failure(int error) {
  if (error == EFAULT) return;  // The host protected a page as we wrote it, which is no fault of the disk's.
  say_disk_trouble("cannot spill to ", Quoted{options.spill_dir.view()}, ": ", Errno{error},
                   "; stale pages stay in RAM until it works. RUNTIME_SPILL_DIR chooses another directory");
  rest();
}

bool Disk::has_space_for(size_t bytes) {
  if (!space_) space_ = DiskSpace::at(options.spill_dir.c_str());
  if (space_->in_memory) {
    say_disk_trouble(Quoted{options.spill_dir.view()}, " is held in memory, so spilling there would save nothing; ",
                     "stale pages stay in RAM. Set RUNTIME_SPILL_DIR to a directory on a disk");
    rest();
    return false;
  }
  if (space_->error != 0 || space_->free < space_->reserve + bytes) {
    report_failure(space_->error != 0 ? space_->error : ENOSPC);
    return false;
  }
  const uint64_t used = used_bytes_ + inherited_bytes_;
  const uint64_t limit = options.spill_limit.value_or((used + space_->free) / 2);
  if (used + bytes > limit) {
    say_limit_reached("the spill limit of ", Bytes{options.spill_limit ? limit : round_down(limit, kMiB)},
                      " is reached; further stale pages stay in RAM. RUNTIME_SPILL_LIMIT raises it");
    rest();
    return false;
  }
  return true;
}

Segment* Disk::open_segment(PageRange range) {
  const size_t allowance = descriptor_allowance();
  size_t open = 0;
  for (Segment& segment : segments_) {
    if (segment.is_open() && ++open >= allowance) segment.close();
  }

  Descriptor file = create_spill_file(options.spill_dir.c_str());
  const int error = file.error();
  std::byte* region = origin_ + round_down(static_cast<size_t>(range.begin - origin_), Segment::kSize);
  Segment* segment = file ? arena::create<Segment>(std::move(file), region) : nullptr;
  if (segment == nullptr) {
    report_failure(error != 0 ? error : ENOMEM);
    return nullptr;
  }
  segments_.push_front(*segment);
  return segment;
}

Segment* Disk::reserve(PageRange range, size_t bytes) {
  changed_ = true;
  if (!is_accepting(now()) || !claim_space(bytes)) return nullptr;

  const auto found = std::ranges::find_if(segments_, [&](const Segment& each) { return each.has_room_for(range); });
  Segment* segment = found != segments_.end() ? &*found : open_segment(range);
  if (segment == nullptr) return nullptr;
  if (const int error = segment->occupy(range, current_generation())) {
    report_failure(error);
    return nullptr;
  }
  return segment;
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
  const uint64_t room = space.in_memory ? 0 : space.free - std::min(space.free, space.reserve);
  return std::min(options.spill_limit.value_or((used + space.free) / 2), used + room);
}

void Disk::rebind(Run& run, Segment* segment) {
  changed_ = true;
  if (run.segment != nullptr) {
    run.segment->vacate(run.range, true);
  } else if (run.inherited) {
    inherited_bytes_ -= run.range.size;
  }
  if (run.segment != nullptr || run.inherited) uncount(Counter::kSpilledBytes, run.range.size);
  if (segment != nullptr) count(Counter::kSpilledBytes, run.range.size);
  run.segment = segment;
  run.inherited = false;
  run.file_backed = segment != nullptr || run.merged != Merged::kNo;
}

void Disk::inherit(Run& run) {
  run.segment = nullptr;
  run.inherited = run.file_backed && run.merged == Merged::kNo;
  if (!run.inherited) return;
  inherited_bytes_ += run.range.size;
  count(Counter::kSpilledBytes, run.range.size);
}

bool Disk::is_unshared(const Run& run) const {
  return run.segment != nullptr && run.segment->is_open() && run.segment->generation_of(run.range) >= oldest_unshared_;
}

Lineage::Generation Disk::refresh_lineage() {
  if (lineage_) oldest_unshared_ = lineage_->oldest_unshared();
  return oldest_unshared_;
}

Lineage::Generation Disk::current_generation() { return (lineage_ ? *lineage_ : lineage_.emplace()).current(); }

void Disk::drop_cache_of_holes() const {
  for (const Segment& segment : segments_) segment.drop_cache_of_holes();
}

void Disk::tidy(Time now) {
  // Blocks that a child holds are asked about again now and then.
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
    if (waits_for_reclaim(segment)) segment.reclaim(oldest_unshared_);
    segment.measure();
    used_bytes_ += segment.disk_bytes();
  }
  space_.reset();
  counter(Counter::kDiskBytes) = used_bytes_ + inherited_bytes_;
}

}  // namespace stanch
