#include "base/profile/profile.h"

#include "base/files.h"
#include "base/random.h"

namespace stanch::profile {
namespace {

constexpr size_t kIndexSize = std::bit_ceil(kMostSites + kMostSites / 2);

/// The cautious sum of two accounts, of which `later` says how much was allocated.
TrainingRun worst_of(const TrainingRun& earlier, TrainingRun later) {
  if (earlier.bound > later.bound) later.quiet = earlier.quiet;
  for (const auto field : {&TrainingRun::bound, &TrainingRun::held, &TrainingRun::blind})
    later.*field = std::max(earlier.*field, later.*field);
  return later;
}

Text<64> plain_name_of(std::string_view path) {
  Text<64> name;
  for (const char letter : file_name_of(path)) {
    const bool plain = (lower_case(letter) >= 'a' && lower_case(letter) <= 'z') || (letter >= '0' && letter <= '9') ||
                       letter == '.' || letter == '-' || letter == '+';
    name << (plain ? letter : '_');
  }
  return name.empty() ? Text<64>("program") : name;
}

}  // namespace

void Site::add_run(const TrainingRun& run) {
  TrainingRun* same = run.id != 0 ? std::ranges::find(runs, run.id, &TrainingRun::id) : runs.end();
  if (same == runs.end()) {
    runs.push_back(run);
  } else {
    *same = same->allocations <= run.allocations ? worst_of(*same, run) : worst_of(run, *same);
  }
  const auto sort = [&] {
    std::ranges::sort(runs, {}, [](const TrainingRun& each) { return std::pair(each.allocations, each.id); });
  };
  sort();
  if (runs.size() <= kMostRuns) return;

  const auto ratio = [&](size_t at) {
    return static_cast<double>(runs[at + 1].allocations + 1) / static_cast<double>(runs[at].allocations + 1);
  };
  size_t closest = 0;
  for (size_t at = 1; at + 1 < runs.size(); ++at) closest = ratio(at) < ratio(closest) ? at : closest;
  runs[closest + 1] = worst_of(runs[closest], runs[closest + 1]);
  runs[closest + 1].id = 0;
  runs.erase_unordered(runs[closest]);
  sort();
}

Line Problem::in(std::string_view path) const {
  Line message("profile ", Quoted{path});
  if (line != 0) message << ", line " << line;
  return message << ": " << text.view();
}

Words Profile::keep(std::string_view text) {
  const auto start = static_cast<uint32_t>(letters_.size());
  return letters_.append(text) ? Words{start, static_cast<uint32_t>(text.size())} : Words{};
}

const Module* Profile::find_build(std::string_view build_id) const {
  const Module* found =
      std::ranges::find(modules, build_id, [&](const Module& each) { return (*this)[each.build_id]; });
  return found != modules.end() ? found : nullptr;
}

const Module* Profile::find_other_build(std::string_view build_id, std::string_view path, Role role) const {
  if (find_build(build_id) != nullptr) return nullptr;
  // Libraries in different directories often share a name.
  const Module* found = std::ranges::find_if(modules, [&](const Module& each) {
    return role != Role::kLibrary && each.role != Role::kLibrary
               ? file_name_of((*this)[each.path]) == file_name_of(path)
               : (*this)[each.path] == path;
  });
  return found != modules.end() ? found : nullptr;
}

std::optional<uint16_t> Profile::add_module(std::string_view build_id, std::string_view path, Role role) {
  if (const Module* known = find_build(build_id)) return known - modules.begin();
  Text<80> name(plain_name_of(path).view());
  const auto is_taken = [&] {
    return std::ranges::any_of(modules, [&](const Module& each) { return (*this)[each.name] == name.view(); });
  };
  for (int twin = 2; is_taken(); ++twin) name = Text<80>(plain_name_of(path).view(), '~', twin);
  if (modules.size() == kMostModules || !modules.push_back({keep(name.view()), keep(build_id), keep(path), role}))
    return std::nullopt;
  return modules.size() - 1;
}

uint32_t& Profile::place_in_index(std::span<const ReturnAddress> stack) {
  uint64_t hash = 0;
  for (const ReturnAddress frame : stack) hash = scramble(hash + frame.key());
  for (;; ++hash) {
    uint32_t& entry = index_[hash % kIndexSize];
    if (entry == 0 || std::ranges::equal(stack_of(sites[entry - 1]), stack)) return entry;
  }
}

Site* Profile::find_site(std::span<const ReturnAddress> stack) {
  const uint32_t entry = index_.empty() ? 0 : place_in_index(stack);
  return entry != 0 ? &sites[entry - 1] : nullptr;
}

Site* Profile::add_site(std::span<const ReturnAddress> stack, uint64_t number) {
  Site site;
  site.number = number != 0 ? number : last_number_ + 1;
  site.first_frame = static_cast<uint32_t>(frames_.size());
  site.depth = static_cast<uint32_t>(stack.size());
  if (sites.size() == kMostSites || !index_.resize(kIndexSize) || !frames_.append(stack) || !sites.push_back(site))
    return nullptr;
  last_number_ = std::max(last_number_, site.number);
  place_in_index(stack) = static_cast<uint32_t>(sites.size());
  return &sites.back();
}

void Profile::tidy() {
  sites.resize(static_cast<size_t>(
      std::remove_if(sites.begin(), sites.end(), [](const Site& site) { return site.stacks == 0; }) - sites.begin()));
  std::ranges::fill(index_, 0);
  for (size_t index = 0; index < sites.size(); ++index)
    place_in_index(stack_of(sites[index])) = static_cast<uint32_t>(index + 1);
}

void Profile::add_comments(Words& ours, std::string_view theirs) {
  if ((*this)[ours].find(theirs) != std::string_view::npos) return;
  Document both;
  ours = keep((both << (*this)[ours] << theirs).view());
}

Problem Profile::merge_site(const Profile& other, const Site& theirs, std::span<const ReturnAddress> stack) {
  Site* site = find_site(stack);
  if (site == nullptr) site = add_site(stack);
  if (site == nullptr) return Problem(theirs.line, "together the profiles have more than ", kMostSites, " sites");
  if (theirs.pinned != Policy::kAuto && site->pinned != Policy::kAuto && theirs.pinned != site->pinned) {
    return Problem(theirs.line, "site ", theirs.number, " is pinned to ", name_of(theirs.pinned), " here, and to ",
                   name_of(site->pinned), " in an earlier profile");
  }
  site->pinned = std::max(site->pinned, theirs.pinned);
  site->is_guarded = site->is_guarded || theirs.is_guarded;
  site->capacity = std::max(site->capacity, theirs.capacity);
  site->largest = std::max(site->largest, theirs.largest);
  add_comments(site->comments, other[theirs.comments]);
  for (const TrainingRun& run : theirs.runs) site->add_run(run);
  return {};
}

Problem Profile::merge(const Profile& other) {
  for (const Module& theirs : other.modules) {
    const Module* ours = find_other_build(other[theirs.build_id], other[theirs.path], theirs.role);
    if (ours == nullptr || other.find_build((*this)[ours->build_id]) != nullptr) continue;
    return Problem(theirs.line, "it is from another build of ", Quoted{other[theirs.path]}, " than an earlier profile");
  }
  std::array<uint16_t, kMostModules> renumbered{};
  for (const Module& theirs : other.modules) {
    const std::optional<uint16_t> index = add_module(other[theirs.build_id], other[theirs.path], theirs.role);
    if (!index) return Problem(theirs.line, "together the profiles have more than ", kMostModules, " modules");
    renumbered[static_cast<size_t>(&theirs - other.modules.begin())] = *index;
  }
  for (const Site& theirs : other.sites) {
    BoundedVector<ReturnAddress, kMostFrames> stack;
    for (const ReturnAddress frame : other.stack_of(theirs)) stack.push_back({frame.offset, renumbered[frame.module]});
    if (Problem problem = merge_site(other, theirs, stack)) return problem;
  }
  add_comments(opening_comments, other[other.opening_comments]);
  add_comments(closing_comments, other[other.closing_comments]);
  return is_out_of_memory() ? Problem(0, Errno{ENOMEM}) : Problem();
}

}  // namespace stanch::profile
