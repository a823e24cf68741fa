// Objects that are checked for misuse: all of them in check mode, and those of guarded sites and a random few in
// production. Each has red zones, and guard pages as far as the budgets of time and mappings go.
// tracked_mutex guards a Checker.
#pragma once

#include "base/bounded_vector.h"
#include "base/time_budget.h"
#include "base/vector.h"
#include "policies/guard/guard_pages.h"
#include "policies/guard/incident.h"
#include "policies/guard/quarantine.h"

namespace stanch {

class Checker {
 public:
  /// What one call has found, to be reported once the lock is released.
  using Findings = BoundedVector<Incident, 8>;

  struct Limits {
    size_t guarded_objects = 0;
    Quarantine::Limits quarantine;
  };
  explicit Checker(const Limits& limits) : most_guarded_(limits.guarded_objects), quarantine_(limits.quarantine) {}

  enum class Guard : uint8_t {
    kIfAffordable,
    kIfPossible,  ///< Whatever time it takes.
    kOrNothing,
  };
  Placed allocate(size_t size, size_t alignment, Family family, StackId stack, Guard guard);

  /// `object` is in one of the checker's spans. What is no live object is left alone.
  void free(void* object, Family family, StackId stack, Findings& findings);

  /// Looks for damage to every object from the span at `from` on, until `findings` is full. Damage is mended, so that
  /// it is found once. Returns where to go on, or null.
  std::byte* patrol(std::byte* from, Findings& findings);

  /// What a freed object held at `address`, as far as that was kept.
  [[nodiscard]] std::span<const std::byte> former_bytes(Tracked object, uintptr_t address) const;

  /// For an access that cannot be emulated: opens the guard page at `address`, with what a freed object held there.
  bool give_way(uintptr_t address);

  /// Keeps the bytes of a store to a guard page, for GuardPages::peek() and former_bytes() to give back.
  void remember(uintptr_t address, std::span<const std::byte> bytes) const;

  /// Its site gets guard pages from now on.
  void suspect(StackId stack);

  [[nodiscard]] size_t live_objects() const { return live_; }
  [[nodiscard]] size_t guarded_objects() const { return guard_pages_.open_count(); }

 private:
  struct SiteRecord {
    uint32_t guarded = 0;  ///< Ever.
    uint32_t open = 0;     ///< Now.
    bool is_suspect = false;
  };

  SiteRecord* record_of(StackId stack);
  [[nodiscard]] bool can_afford(const SiteRecord& site, size_t size) const;
  void inspect(Tracked object, Findings& findings);

  size_t most_guarded_;
  GuardPages guard_pages_;
  Quarantine quarantine_;
  Vector<SiteRecord> sites_;
  size_t live_ = 0;

  TimeBudget budget_{now(), 200ms, 30};
  uint64_t allocations_ = 0;
};

inline constinit Immortal<Checker> checker;

}  // namespace stanch
