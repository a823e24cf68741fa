// A helper process that holds the host's threads stopped through ptrace, since no thread may trace its own process.
//
// It shares our memory and descriptors, and sends no signal when it ends, so the host never hears of it. No code runs
// on the host's stacks. It works only while its owner waits for it, so the two need no lock for the roll.
#pragma once

#include "base/futex.h"
#include "base/vector.h"
#include "uffd/pause/remainder.h"
#include "uffd/pause/roll_call.h"

namespace stanch {

class Tracer {
 public:
  static constexpr size_t kMostTransfers = 16;

  /// The helper usually ends with its pause. A host that can start no more processes gets one that lasts.
  enum class Life : uint8_t { kOnePause, kLasting };
  /// Every signal must be blocked on the calling thread.
  explicit Tracer(RollCall& roll, Life life = Life::kOnePause);
  Tracer(const Tracer&) = delete;
  Tracer& operator=(const Tracer&) = delete;
  /// Ends the helper. A transfer that it is still finishing returns what it has.
  ~Tracer();

  [[nodiscard]] bool is_running() const { return helper_ && running_.load() != 0; }
  /// The first step of each pause.
  void begin(bool saves_registers);
  /// Lets the threads go on, and makes again the calls that the stop interrupted. The roll is not used after this.
  void release();
  /// Whether the helper is still at work after that, on a transfer that the stop cut short (remainder.h).
  [[nodiscard]] bool is_finishing() const { return order_.load() == kFinish && running_.load() != 0; }

  /// Stops the threads on the roll that still run. Returns 0 or an errno: ETIMEDOUT if some have not stopped by
  /// `until`, or have moved on to an activity beyond `most`.
  int stop_listed(Time until, RollCall::Activity most);
  /// Of all the stopped threads, if they were asked for. Nothing if there was no memory for them.
  [[nodiscard]] std::optional<std::span<const uintptr_t>> registers() const;

  /// In place of any stop: returns 0 if the kernel would allow one, or an errno. It ends the helper.
  int try_attaching();

  /// For the wrapper of prctl(PR_SET_PTRACER): the host's own choice, which is put back after each stop.
  static void note_allowed_tracer(long process);

 private:
  enum Order : uint32_t { kNone, kTry, kStop, kRelease, kFinish, kRest, kEnd };

  void serve();
  void serve_pause();
  /// Returns true when there is another pause to serve.
  bool rest();
  int stop_in_turn();
  int seize_listed(uint8_t turn);
  /// Returns whether every seized thread has stopped or exited.
  bool collect_stops();
  void note_stop(RollCall::Entry& entry, int status);
  void join_group_stop();
  void release_all();
  void let_go(RollCall::Entry& entry);
  /// False if the thread has none.
  bool pass_to_remainder(long id, int status);
  void finish_transfers();
  /// Returns once the helper has done as it was told, or has ended.
  void give_order(Order order);

  RollCall& roll_;
  const Life life_;
  bool saves_registers_ = false;
  const int host_id_ = sys::process_id();
  const int owner_id_ = sys::thread_id();
  Mapping stack_;
  sys::Result helper_;
  bool has_asked_yama_ = false;
  FutexWord order_{kRest};
  FutexWord running_{1};  ///< The kernel clears it when the helper ends.
  Time deadline_{};
  RollCall::Activity most_{};
  int error_ = 0;
  Vector<uintptr_t> registers_;
  /// The threads use these in place, so they never move. A finished one has no thread.
  std::array<Remainder, kMostTransfers> remainders_;
};

}  // namespace stanch
