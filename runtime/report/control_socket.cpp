#include "runtime/report/control_socket.h"

#include <sys/socket.h>
#include <sys/un.h>

#include "base/clock.h"
#include "base/kernel/proc.h"
#include "base/random.h"
#include "base/report_format.h"

namespace stanch {
namespace {

using report::Answer;

bool maps_every_user() {
  bool every = true;  // Also where there are no user namespaces, and so no map.
  proc::for_each_line<256>("/proc/thread-self/uid_map",
                           [&](std::string_view line) { every = line.ends_with(" 4294967295"); });
  return every;
}

void send(int client, Answer answer, int file) {
  iovec byte{&answer, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof file)> control{};
  msghdr message{};
  message.msg_iov = &byte;
  message.msg_iovlen = 1;
  if (answer == Answer::kHere) {
    message.msg_control = control.data();
    message.msg_controllen = control.size();
    auto* header = new (control.data()) cmsghdr{};
    header->cmsg_len = CMSG_LEN(sizeof file);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    std::memcpy(CMSG_DATA(header), &file, sizeof file);
  }
  sys::call(SYS_sendmsg, client, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
}

}  // namespace

ControlSocket::ControlSocket(std::string_view prefix)
    : listener_(sys::call(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
  if (!maps_every_user()) unmapped_user_ = proc::number("/proc/sys/kernel/overflowuid").value_or(65534);
  // Closing a descriptor that a client has sent could block, if it is a socket that lingers. Linux 6.16 can refuse
  // them.
  constexpr int kPassRights = 83;
  const int no = 0;
  sys::call(SYS_setsockopt, listener_.get(), SOL_SOCKET, kPassRights, &no, sizeof no);
  // Containers that share a network can have equal ids, and another user could take a name that can be foretold.
  const Text<64> name(prefix, sys::process_id(), '.', scramble(static_cast<uint64_t>(now().count())) >> 16);
  sockaddr_un address{AF_UNIX, {}};
  std::ranges::copy(name.view(), address.sun_path + 1);
  const size_t length = offsetof(sockaddr_un, sun_path) + 1 + name.view().size();
  if (!sys::call(SYS_bind, listener_.get(), &address, length) || !sys::call(SYS_listen, listener_.get(), kBacklog))
    listener_ = {};
}

bool ControlSocket::is_trusted(int client) const {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (!sys::call(SYS_getsockopt, client, SOL_SOCKET, SO_PEERCRED, &peer, &size) || peer.uid == unmapped_user_)
    return false;
  // A setuid program's addresses are not for the user who started it.
  return peer.uid == 0 || sys::call(SYS_geteuid).value == peer.uid;
}

Descriptor ControlSocket::accept_trusted() {
  for (int refused = 0; listener_ && refused <= kBacklog; ++refused) {
    Descriptor client(sys::call(SYS_accept4, listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!client || is_trusted(client.get())) return client;
    send(client.get(), Answer::kDenied, -1);
  }
  return {};
}

void ControlSocket::answer(const Descriptor& client, const Descriptor& file) {
  send(client.get(), file ? Answer::kHere : Answer::kFailed, file.get());
}

}  // namespace stanch
