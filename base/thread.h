// A thread of the runtime's own, made with clone and unknown to libc.
//
// pthread_create allocates and takes loader locks, so it cannot be called inside malloc. It would also switch a
// single-threaded host to locked stdio and atomic reference counts, and keep the process alive after the host's last
// thread exits. The price is that code on these threads may use no thread-local storage, errno included: only sys::,
// the clock and libc's pure string functions. Every signal is blocked on them.
#pragma once

#include "base/descriptor_table.h"
#include "base/futex.h"
#include "base/thread_block.h"

namespace stanch {

class Thread {
 public:
  enum class Kind : uint8_t {
    kOwnDescriptors,  ///< It has a DescriptorTable.
    /// A process to the kernel, so that whoever stops every thread of the host does not stop it. Another thread of ours
    /// starts it. It shares that one's memory and descriptors, and ends with it.
    kApart,
  };

  /// Call at start-up. Our threads run on the CPUs that the process had then, whichever thread starts them.
  static void note_cpus();

  /// Runs `body(argument)`. Returns 0 or an errno. The object must stay in place until join().
  int start(const char* name, Kind kind, void (*body)(void*), void* argument);

  /// Waits until the kernel no longer counts the thread as part of the process.
  void join();

  /// For one that runs apart.
  void signal(int number) const;

  /// Frees the stack of a thread that a fork left behind.
  void forget();

  [[nodiscard]] bool started() const { return id_ != 0; }
  [[nodiscard]] bool finished() const { return running_.load(std::memory_order_acquire) == 0; }
  [[nodiscard]] int id() const { return id_; }

  /// For a thread of ours.
  static DescriptorTable& own_descriptors() { return ThreadBlock::current()->thread->descriptors_; }

 private:
  static void run(void* thread);

  DescriptorTable descriptors_;
  bool starts_with_hosts_table_ = false;
  int error_ = 0;
  PageRange stack_;
  const char* name_ = nullptr;
  void (*body_)(void*) = nullptr;
  void* argument_ = nullptr;
  Kind kind_{};
  const Thread* starter_ = nullptr;
  int id_ = 0;
  FutexWord running_{0};  ///< The kernel clears it when the thread exits.
  FutexWord ready_{0};
};

}  // namespace stanch
