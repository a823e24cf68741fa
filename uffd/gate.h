// The gate between the keeper and a host that is about to fork, exec or change a mapping in our heap. The keeper
// changes the host's page tables only while it holds a Pass; a host thread closes the gate to keep it from doing so.
//
// The keeper never waits for a lock that a host thread may hold while it has a Pass, so closing is safe anywhere, in a
// signal handler too.
#pragma once

namespace stanch::gate {

/// Returns once the keeper is outside. Closings nest, across threads too.
void close();
void open();

/// For the keeper. False if the gate is closed.
class Pass {
 public:
  Pass();
  Pass(const Pass&) = delete;
  Pass& operator=(const Pass&) = delete;
  ~Pass();

  explicit operator bool() const { return granted_; }

 private:
  bool granted_;
};

/// Whether a host thread is waiting at the gate or holds it closed.
bool is_closed();

}  // namespace stanch::gate
