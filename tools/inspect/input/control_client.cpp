#include "tools/inspect/input/control_client.h"

#include <sched.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/kernel/proc.h"
#include "tools/inspect/input/report.h"

namespace stanch::inspect {
namespace {

using report::Answer;

constexpr timeval kPatience{10, 0};

class Target {
 public:
  explicit Target(int pid) : pid_(pid), directory_("/proc/" + std::to_string(pid)) {
    // A main thread that has exited is in no namespace.
    proc::for_each_numbered((directory_ + "/task").c_str(), [&](int id) {
      const std::string thread = "/proc/" + std::to_string(pid) + "/task/" + std::to_string(id);
      if (access((directory_ + "/net/unix").c_str(), R_OK) != 0) directory_ = thread;
    });
    proc::for_each_line((directory_ + "/status").c_str(), [&](std::string_view line) {
      if (line.starts_with("NStgid:")) own_id_ = line.substr(line.find_last_of(" \t") + 1);
      if (!line.starts_with("Uid:")) return;
      for (int field = 0; field < 2; ++field) take_until(line, '\t');
      user_ = static_cast<uid_t>(leading_number(line).value_or(0));
    });
  }

  /// The sockets in its network namespace that could be its own.
  [[nodiscard]] std::vector<std::string> socket_names(std::string_view kind) const {
    const std::string prefix = " @" + std::string(kind) + own_id_ + '.';
    std::vector<std::string> names;
    proc::for_each_line((directory_ + "/net/unix").c_str(), [&](std::string_view line) {
      const size_t at = line.find(prefix);
      if (at == std::string_view::npos) return;
      const std::string name(line.substr(at + 2));
      if (name.size() < sizeof(sockaddr_un::sun_path) && std::ranges::find(names, name) == names.end())
        names.push_back(name);
    });
    return names;
  }

  /// A socket connected to `name`, or none if another process holds that name.
  [[nodiscard]] Descriptor connect_to(const std::string& name) const {
    Descriptor socket = make_socket();
    setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &kPatience, sizeof kPatience);
    setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &kPatience, sizeof kPatience);
    sockaddr_un address{AF_UNIX, {}};
    std::ranges::copy(name, address.sun_path + 1);

    // Inside a user namespace, root is nobody in particular. It knocks as the process's own user.
    const bool disguised = geteuid() == 0 && !shares("user") && seteuid(user_) == 0;
    const int error =
        sys::call(SYS_connect, socket.get(), &address, offsetof(sockaddr_un, sun_path) + 1 + name.size()).error();
    if (disguised && seteuid(0) != 0) fail("cannot be asked: root could not be regained");
    if (error == EAGAIN) fail_silent();

    ucred peer{};
    socklen_t size = sizeof peer;
    const bool genuine =
        error == 0 && getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 && peer.pid == pid_;
    return genuine ? std::move(socket) : Descriptor();
  }

  [[nodiscard]] bool is_stopped() const {
    bool stopped = false;
    proc::for_each_line((directory_ + "/status").c_str(), [&](std::string_view line) {
      stopped = stopped || (line.starts_with("State:") && line.ends_with("stop)")) || line.ends_with("(stopped)");
    });
    return stopped;
  }

  [[noreturn]] void fail(const std::string& what) const {
    throw Failure("process " + std::to_string(pid_) + ' ' + what);
  }
  [[noreturn]] void fail_silent() const {
    fail("did not answer within " + std::to_string(kPatience.tv_sec) + " s; is it stopped?");
  }

 private:
  /// True also where we may not look, since then we could not enter either.
  [[nodiscard]] bool shares(const std::string& kind) const {
    struct stat ours {};
    struct stat theirs {};
    return stat(("/proc/self/ns/" + kind).c_str(), &ours) != 0 ||
           stat((directory_ + "/ns/" + kind).c_str(), &theirs) != 0 || ours.st_ino == theirs.st_ino;
  }

  [[nodiscard]] bool enter(const std::string& kind) const {
    return setns(Descriptor::open((directory_ + "/ns/" + kind).c_str(), O_RDONLY).get(), 0) == 0;
  }

  /// An abstract name is looked up in the network namespace where the socket was made. Entering one is for good, so a
  /// child that shares our descriptors does it.
  [[nodiscard]] Descriptor make_socket() const {
    Descriptor socket(sys::call(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (shares("net")) return socket;
    const long child = sys::raw(SYS_clone, CLONE_FILES | SIGCHLD);
    if (child == 0) {
      const bool inside = enter("net") || (enter("user") && enter("net"));
      _exit(inside && dup2(Descriptor(sys::call(SYS_socket, AF_UNIX, SOCK_STREAM, 0)).get(), socket.get()) >= 0 ? 0
                                                                                                                : 1);
    }
    int status = 1;
    if (child > 0) waitpid(static_cast<pid_t>(child), &status, 0);
    if (status != 0) fail("is in another network namespace, which only root may enter");
    return socket;
  }

  int pid_;
  std::string directory_;
  std::string own_id_;  ///< As it is in its own pid namespace.
  uid_t user_ = 0;
};

}  // namespace

std::optional<Descriptor> request_answer(int pid, std::string_view socket_prefix) {
  const Target target(pid);
  for (const std::string& name : target.socket_names(socket_prefix)) {
    const Descriptor socket = target.connect_to(name);
    if (!socket) continue;

    Answer answer{};
    iovec byte{&answer, 1};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
    msghdr message{nullptr, 0, &byte, 1, control.data(), control.size(), 0};
    sys::Result got;
    // A scan takes as long as the heap is large.
    do {
      got = sys::call(SYS_recvmsg, socket.get(), &message, MSG_CMSG_CLOEXEC);
    } while (got.error() == EAGAIN && socket_prefix == report::kLeaksSocketPrefix && !target.is_stopped());
    if (got.error() == EAGAIN) target.fail_silent();
    if (got.value != 1) continue;  // Its keeper has just stopped.
    if (answer == Answer::kDenied) target.fail("answers only its own user and root");
    const cmsghdr* header = CMSG_FIRSTHDR(&message);
    if (answer != Answer::kHere || header == nullptr)
      target.fail("could not answer; it may be at a limit on memory, files or processes");
    int file = -1;
    std::memcpy(&file, CMSG_DATA(header), sizeof file);
    return Descriptor({file});
  }
  return std::nullopt;
}

}  // namespace stanch::inspect
