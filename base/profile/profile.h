// A profile in memory: what training has learnt about each site, and what the operator has decided. docs/training.md
// describes the file. Nothing here calls malloc or takes a lock.
#pragma once

#include "base/bounded_vector.h"
#include "base/text.h"
#include "base/vector.h"

namespace stanch::profile {

inline constexpr std::string_view kFormatName = "stanch-profile";
inline constexpr uint64_t kVersion = 1;

inline constexpr size_t kLargestFile = 64 * kMiB;
inline constexpr size_t kMostSites = 20'000;
inline constexpr size_t kMostModules = 1024;
inline constexpr size_t kMostFrames = 48;
inline constexpr uint64_t kLargestCapacity = uint64_t{1} << 24;

/// A site's first objects often last, as configuration does. They are never overlaid, so what holds them is no
/// evidence.
inline constexpr uint64_t kEarlyObjects = 16;

/// A string that its Profile holds.
struct Words {
  uint32_t start = 0;
  uint32_t size = 0;
};

/// A helper is a program that another under the runtime has started.
enum class Role : uint8_t { kLibrary, kProgram, kHelper };
inline constexpr std::array<std::string_view, 3> kRoleNames{"library", "program", "helper"};

struct Module {
  Words name;  ///< As stacks refer to it.
  Words build_id;
  Words path;
  Role role{};
  uint32_t line = 0;
};

/// A return address.
struct ReturnAddress {
  uint64_t offset : 48 = 0;
  uint64_t module : 16 = 0;

  [[nodiscard]] uint64_t key() const { return uint64_t{module} << 48 | offset; }
  bool operator==(const ReturnAddress& other) const { return key() == other.key(); }
};

/// One process's evidence on one site. Ages count the site's allocations by the same thread; the newest object has 1.
struct TrainingRun {
  uint64_t id = 0;  ///< 0 once several runs are folded into it.
  uint64_t allocations = 0;
  uint64_t bytes = 0;
  uint64_t live = 0;   ///< Objects that were never freed.
  uint64_t lost = 0;   ///< Those of them that nothing pointed to.
  uint64_t bound = 0;  ///< The greatest age at which an object was touched.
  uint64_t held = 0;   ///< The greatest age at which one was freed or found reachable.
  uint64_t blind = 0;  ///< The same, among objects that were not watched.
  uint64_t quiet = 0;  ///< Samples that passed the bound, or ended within it, untouched.
};

inline constexpr std::array<std::pair<std::string_view, uint64_t TrainingRun::*>, 8> kRunFields{
    {{"allocations", &TrainingRun::allocations},
     {"bytes", &TrainingRun::bytes},
     {"live", &TrainingRun::live},
     {"lost", &TrainingRun::lost},
     {"bound", &TrainingRun::bound},
     {"held", &TrainingRun::held},
     {"blind", &TrainingRun::blind},
     {"quiet", &TrainingRun::quiet}}};

enum class Policy : uint8_t { kAuto, kJemalloc, kAgeSegregated, kCyclic };
inline constexpr std::array<std::string_view, 4> kPolicyNames{"auto", "jemalloc", "age-segregated", "cyclic"};
constexpr std::string_view name_of(Policy policy) { return kPolicyNames[static_cast<size_t>(policy)]; }

struct Site {
  static constexpr size_t kMostRuns = 6;

  uint64_t number = 0;  ///< For people to refer to it.
  uint32_t line = 0;
  uint32_t first_frame = 0;
  uint32_t depth = 0;
  uint32_t stacks = 1;  ///< How many of the file's sites it stands for, once they are pooled.
  Policy pinned = Policy::kAuto;
  bool is_guarded = false;  ///< It was caught overflowing, or used after free.
  /// It allocated no more in a run in which another site did, so it is a table from start-up. pool_stacks() sets this.
  bool is_fixed = false;
  uint64_t capacity = 0;  ///< The operator's, or 0.
  uint64_t largest = 0;
  Words comments;  ///< Whole lines.
  /// Smallest first. The spare place is for add_run().
  BoundedVector<TrainingRun, kMostRuns + 1> runs;

  /// A later account of the same run replaces the earlier. Past kMostRuns, the two closest in size become one.
  void add_run(const TrainingRun& run);
};

/// Why a profile cannot be used. The text is empty if it can.
struct Problem {
  uint32_t line = 0;  ///< 0 if it concerns the whole file.
  Line text;

  Problem() = default;
  template <class... Parts>
  explicit Problem(uint32_t line, const Parts&... parts) : line(line), text(parts...) {}
  explicit operator bool() const { return !text.empty(); }

  /// As in: profile "FILE", line 3: ...
  [[nodiscard]] Line in(std::string_view path) const;
};

class Profile {
 public:
  Vector<Module> modules;
  Vector<Site> sites;
  Words opening_comments;
  Words closing_comments;

  [[nodiscard]] std::string_view operator[](Words words) const { return {letters_.begin() + words.start, words.size}; }
  [[nodiscard]] std::span<const ReturnAddress> stack_of(const Site& site) const {
    return {frames_.begin() + site.first_frame, site.depth};
  }
  [[nodiscard]] bool is_out_of_memory() const {
    return modules.failed() || sites.failed() || letters_.failed() || frames_.failed() || index_.failed();
  }

  /// `text` is not one of this profile's own.
  Words keep(std::string_view text);

  [[nodiscard]] const Module* find_build(std::string_view build_id) const;
  /// A listed module that is another build of the one described.
  [[nodiscard]] const Module* find_other_build(std::string_view build_id, std::string_view path, Role role) const;
  /// The module's index, added if it is new. Nothing if there are too many.
  std::optional<uint16_t> add_module(std::string_view build_id, std::string_view path, Role role);

  Site* find_site(std::span<const ReturnAddress> stack);
  /// `stack` is not listed yet. Null if there are too many. Earlier pointers to sites become invalid.
  Site* add_site(std::span<const ReturnAddress> stack, uint64_t number = 0);

  /// Call after pooling. It drops the sites that were merged into others, and indexes the shortened stacks again.
  void tidy();

  /// Adds another profile's evidence, pins and comments.
  Problem merge(const Profile& other);

 private:
  uint32_t& place_in_index(std::span<const ReturnAddress> stack);
  Problem merge_site(const Profile& other, const Site& theirs, std::span<const ReturnAddress> stack);
  void add_comments(Words& ours, std::string_view theirs);

  Document letters_;
  Vector<ReturnAddress> frames_;
  Vector<uint32_t> index_;  ///< Open addressing on the stack. Each entry is a site's index plus one.
  uint64_t last_number_ = 0;
};

/// `text` has been through decode_edited_text(). Text with nothing in it but comments is an empty profile.
Problem parse(std::string_view text, Profile& profile);
void print(const Profile& profile, Document& text);

}  // namespace stanch::profile
