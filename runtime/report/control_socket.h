// The control channel. For the keeper alone, in whose descriptor table it lives.
//
// It reads nothing from a client and waits for none: each gets one message, which is sent without blocking, and is
// closed. The socket is abstract, so it leaves no file behind and is reached from any mount or pid namespace.
#pragma once

#include "base/clock.h"
#include "base/owned.h"
#include "policies/aging/keeper.h"

namespace stanch {

class ControlSocket {
 public:
  ControlSocket();

  /// Answers the clients that are waiting.
  void serve(const Keeper& keeper);

 private:
  [[nodiscard]] bool is_trusted(int client) const;

  Descriptor listener_;
  /// How a user that this namespace does not map appears. All of them look alike, so none can be trusted.
  std::optional<uint64_t> unmapped_user_;
  Time rests_until_{};
};

}  // namespace stanch
