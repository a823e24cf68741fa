// A socket of the control channel. For the keeper alone, in whose descriptor table it lives.
//
// It reads nothing from a client and waits for none: each gets one message, which is sent without blocking, and is
// closed. So each kind of question has its own socket. They are abstract, so they leave no file behind and are reached
// from any mount or pid namespace.
#pragma once

#include <optional>
#include <string_view>

#include "base/owned.h"

namespace stanch {

class ControlSocket {
 public:
  explicit ControlSocket(std::string_view prefix);

  /// The next client that may be answered, or none. Others are turned away, a bounded number in each call.
  Descriptor accept_trusted();

  /// Hands the client `file`, or tells it of a failure if there is none.
  static void answer(const Descriptor& client, const Descriptor& file);

  static constexpr int kBacklog = 64;

 private:
  [[nodiscard]] bool is_trusted(int client) const;

  Descriptor listener_;
  /// How a user that this namespace does not map appears. All of them look alike, so none can be trusted.
  std::optional<uint64_t> unmapped_user_;
};

}  // namespace stanch
