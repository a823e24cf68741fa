#include "runtime/scripts/ledger.h"

#include "base/arena.h"
#include "runtime/scripts/script_stack.h"
#include "runtime/stacks/stack_json.h"

namespace stanch::scripts {
namespace {

constexpr Duration kSettlingInterval = 100ms;
/// An object counts as kept once it has lasted this long, and through a whole collection.
constexpr Duration kLeastAge = 50ms;
constexpr uint32_t kLeastCollections = 2;
/// Each sample stands for at least its stack's bytes divided by this, so a leak adds samples ever more slowly.
constexpr uint64_t kBytesPerLeastWeight = 64;

uint64_t hash_of(std::string_view stack, CodeAddress native) {
  uint64_t hash = std::bit_cast<uint64_t>(native);
  for (uint64_t word = 0; !stack.empty(); stack.remove_prefix(std::min(stack.size(), sizeof word))) {
    std::memcpy(&word, stack.data(), std::min(stack.size(), sizeof word));
    hash = scramble(hash + word);
  }
  return hash;
}

void write_account(JsonWriter& json, const Account& account) {
  json.key("kept_bytes").value(account.kept_bytes);
  json.key("recyclable_bytes").value(account.recyclable_bytes);
  json.key("bytes_per_hour").value(account.trend.per_hour(account.kept_bytes, now()));
  write_stack(json.key("stack"), {&account.native, account.native.module_number != 0 ? 1U : 0U});
  json.key("frames").array([&] {
    for (std::string_view rest = account.stack; !rest.empty();) {
      const ScriptFrame frame = ScriptStack::take_frame(rest);
      json.object([&] {
        json.key("function").value(frame.function);
        json.key("file").value(frame.file);
        json.key("line").value(frame.line);
        json.key("is_library").value(frame.is_library);
      });
    }
  });
}

}  // namespace

Account* Ledger::find_or_add(std::string_view stack, CodeAddress native) {
  const uint64_t hash = hash_of(stack, native);
  if (const auto found = accounts_.find(hash); found != accounts_.end()) return &*found;
  arena::Owned<Account> account(arena::create<Account>());
  auto* copy = account ? static_cast<char*>(arena::allocate(stack.size())) : nullptr;
  if (copy == nullptr) return nullptr;
  account->hash = hash;
  account->stack = {copy, std::ranges::copy(stack, copy).out};
  account->native = native;
  accounts_.insert(*account);
  return account.release();
}

void Ledger::note_collections(uint64_t count, uint64_t (*identity)(const void* object)) {
  if (std::exchange(collections_, count) == count || identity == nullptr) return;
  samples.for_each([&](const void* object, Sample& sample) {
    const uint32_t age = static_cast<uint32_t>(count) - sample.collections;
    if (sample.identity == 0 ||
        age < std::max(kLeastCollections, sample.checked_at_age + sample.checked_at_age / 2 + 1))
      return;
    sample.checked_at_age = age;
    if (identity(object) != sample.identity) samples.remove(object);
  });
}

bool Ledger::add(const void* object, uint64_t bytes, uint64_t identity, std::string_view stack, CodeAddress native) {
  const Time time = now();
  if (time - settled_ > kSettlingInterval) settle();
  Account* account = find_or_add(stack, native);
  if (account == nullptr) return false;
  const uint64_t weight = std::max(bytes, account->kept_bytes / kBytesPerLeastWeight);
  return random_.below(weight) < bytes &&
         samples.add(object, {account, weight, time, identity, static_cast<uint32_t>(collections_.value_or(0))});
}

void Ledger::settle() {
  settled_ = now();
  recycled_bytes_ = 0;
  for (Account& account : accounts_) account.sampled_bytes = account.kept_bytes = account.recyclable_bytes = 0;
  samples.for_each([&](const void* /*object*/, Sample& sample) {
    sample.account->sampled_bytes += sample.bytes;
    if (settled_ - sample.born < kLeastAge ||
        (collections_ && static_cast<uint32_t>(*collections_) - sample.collections < kLeastCollections))
      return;
    const Sample::Kind kind = std::atomic_ref(sample.kind).load(std::memory_order_relaxed);
    (kind == Sample::Kind::kRecycled ? recycled_bytes_ : sample.account->kept_bytes) += sample.bytes;
    if (kind == Sample::Kind::kRecyclable) sample.account->recyclable_bytes += sample.bytes;
  });
  for (auto account = accounts_.begin(); account != accounts_.end();) {
    if (account->sampled_bytes != 0) {
      account->trend.note(account->kept_bytes, settled_);
      ++account;
      continue;
    }
    arena::release(const_cast<char*>(account->stack.data()), account->stack.size());
    account = accounts_.erase_and_dispose(account, arena::Destroy{});
  }
}

void Ledger::write(JsonWriter& json) {
  settle();
  json.key("recycled_bytes").value(recycled_bytes_);
  json.key("stacks").array([&] {
    for (const Account& account : accounts_) {
      if (account.kept_bytes != 0) json.object([&] { write_account(json, account); });
    }
  });
}

}  // namespace stanch::scripts
