// How much each of a script's call stacks keeps, from the samples that are still live. The stacks' lock guards it.
#pragma once

#include <boost/intrusive/set.hpp>

#include "base/immortal.h"
#include "base/json_writer.h"
#include "base/random.h"
#include "base/trend.h"
#include "runtime/scripts/sample_table.h"
#include "runtime/stacks/modules.h"

namespace stanch::scripts {

struct Account : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
  uint64_t hash = 0;
  std::string_view stack;  ///< In the arena, as a ScriptStack wrote it.
  CodeAddress native;      ///< The caller of malloc, unless that is the interpreter.
  uint64_t sampled_bytes = 0;
  uint64_t kept_bytes = 0;        ///< Those of them that are too old to be garbage.
  uint64_t recyclable_bytes = 0;  ///< Those of the kept that another line may have taken over.
  Trend trend;

  struct Key {
    using type = uint64_t;
    type operator()(const Account& account) const { return account.hash; }
  };
};

struct Sample {
  /// An interpreter may put an object that has died on a list of its own, and hand it to another line with no call
  /// that we can see.
  enum class Kind : uint8_t { kPlain, kRecyclable, kRecycled };

  Account* account = nullptr;
  uint64_t bytes = 0;  ///< What it stands for.
  Time born{};
  uint64_t identity = 0;        ///< As the interpreter gave it at its birth, or 0.
  uint32_t collections = 0;     ///< At its birth.
  uint32_t checked_at_age = 0;  ///< In collections.
  Kind kind{};
};

inline constinit SampleTable<Sample> samples;

class Ledger {
 public:
  /// False if the object is passed over, and others stand for it.
  bool add(const void* object, uint64_t bytes, uint64_t identity, std::string_view stack, CodeAddress native);

  /// For an interpreter with a collector, on a thread that may read its objects. Once after each collection, it drops
  /// the samples that have lost their identity. Older ones are read ever more rarely, since they may be out of RAM.
  void note_collections(uint64_t count, uint64_t (*identity)(const void* object));

  /// Adds the members of a report's "script".
  void write(JsonWriter& json);

 private:
  Account* find_or_add(std::string_view stack, CodeAddress native);
  /// Adds up the samples, and discards the accounts that have none.
  void settle();

  boost::intrusive::set<Account, boost::intrusive::key_of_value<Account::Key>> accounts_;
  std::optional<uint64_t> collections_;
  uint64_t recycled_bytes_ = 0;
  Time settled_{};
  Random random_;
};

inline constinit Immortal<Ledger> ledger;

}  // namespace stanch::scripts
