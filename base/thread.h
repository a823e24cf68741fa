// A thread of the runtime's own, made with clone and unknown to libc.
//
// pthread_create allocates and takes loader locks, so it cannot be called inside malloc. It would also switch a
// single-threaded host to locked stdio and atomic reference counts, and keep the process alive after the host's last
// thread exits. The price is that code on these threads may use no thread-local storage, errno included: only sys::,
// the clock and libc's pure string functions. Every signal is blocked on them.
#pragma once

#include "base/futex.h"

namespace stanch {

class Thread {
 public:
  enum class Descriptors : uint8_t {
    kOwn,     ///< An empty table, so that neither side can close or reuse the other's descriptors.
    kShared,  ///< The starting thread's table.
  };

  /// Runs `body(argument)`. Returns 0 or an errno. The object must stay in place until join().
  int start(const char* name, Descriptors descriptors, void (*body)(void*), void* argument);

  /// Waits until the kernel no longer counts the thread as part of the process.
  void join();

  /// Frees the stack of a thread that a fork left behind.
  void forget();

  [[nodiscard]] bool started() const { return id_ != 0; }
  [[nodiscard]] bool finished() const { return running_.load(std::memory_order_acquire) == 0; }
  [[nodiscard]] int id() const { return id_; }
  [[nodiscard]] Duration cpu_time() const;

 private:
  static void run(void* thread);

  PageRange stack_;
  const char* name_ = nullptr;
  void (*body_)(void*) = nullptr;
  void* argument_ = nullptr;
  Descriptors descriptors_{};
  int id_ = 0;
  FutexWord running_{0};  ///< The kernel clears it when the thread exits.
  FutexWord ready_{0};
};

}  // namespace stanch
