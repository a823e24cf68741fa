// Seccomp filters like those of containers and service managers.
#pragma once

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace stanch::test {

inline constexpr uint32_t kRefuse = SECCOMP_RET_ERRNO | EPERM;
inline constexpr uint32_t kKill = SECCOMP_RET_KILL_PROCESS;

/// What Docker's default profile refuses of the calls that the runtime would make.
inline const std::vector<long> kRefusedByDocker{SYS_userfaultfd, SYS_io_uring_setup, SYS_io_uring_enter,
                                                SYS_io_uring_register, SYS_pidfd_getfd};

/// Answers `listed` calls with `action`, and all others with `otherwise`.
inline std::vector<sock_filter> make_filter(const std::vector<long>& listed, uint32_t action,
                                            uint32_t otherwise = SECCOMP_RET_ALLOW) {
  std::vector<sock_filter> filter{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const long number : listed) {
    filter.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<uint32_t>(number), 0, 1));
    filter.push_back(BPF_STMT(BPF_RET | BPF_K, action));
  }
  filter.push_back(BPF_STMT(BPF_RET | BPF_K, otherwise));
  return filter;
}

/// A container has no /dev/userfaultfd either. This refuses the one request that the device takes.
inline std::vector<sock_filter> filter_for_the_device() {
  constexpr uint32_t kNewUserfaultfd = 0xaa00;
  return {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
          BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ioctl, 0, 3),
          BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, args) + sizeof(uint64_t)),
          BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kNewUserfaultfd, 0, 1),
          BPF_STMT(BPF_RET | BPF_K, kRefuse),
          BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
}

inline bool install_filter(std::vector<sock_filter> filter) {
  const sock_fprog program{static_cast<unsigned short>(filter.size()), filter.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

}  // namespace stanch::test
