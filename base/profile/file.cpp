#include "base/profile/file.h"

#include <sys/file.h>
#include <sys/stat.h>

#include "base/clock.h"
#include "base/files.h"

namespace stanch::profile {
namespace {

/// A process that is stopped while it holds the lock must not hang the others for good.
constexpr Duration kPatience = 60s;

Problem read(const Descriptor& file, Profile& profile) {
  Document text;
  switch (const int error = read_edited_text(file, kLargestFile, text)) {
    case 0:
      return parse(text.view(), profile);
    case EFBIG:
      return Problem(0, "it is too large: more than ", Bytes{kLargestFile});
    case EILSEQ:
      return Problem(0, "it is UTF-16 that is cut short");
    case EINVAL:
      return Problem(0, "it is not a plain file");
    default:
      return Problem(0, Errno{error});
  }
}

struct stat status_of(const Descriptor& file) {
  struct stat status {};
  sys::call(SYS_newfstatat, file.get(), "", &status, AT_EMPTY_PATH);
  return status;
}

}  // namespace

Problem load(const char* path, Profile& profile) { return read(open_named(path, O_RDONLY), profile); }

Problem Update::begin(const char* path, Profile& profile) {
  for (const Time deadline = now() + kPatience;; sleep_for(5ms)) {
    locked_ = open_named(path, O_RDWR | O_CREAT, 0644);
    if (!locked_) return Problem(0, "cannot write it: ", Errno{locked_.error()});
    const int error = sys::call(SYS_flock, locked_.get(), LOCK_EX | LOCK_NB).error();
    // The holder before us may have replaced the file.
    if (error == 0 && status_of(locked_).st_ino == status_of(open_named(path, O_PATH)).st_ino) break;
    if ((error != 0 && error != EAGAIN) || now() > deadline) return Problem(0, "cannot lock it: ", Errno{error});
  }
  std::array<char, sizeof(Path)> target{};
  const Text<48> link("/proc/thread-self/fd/", locked_.get());
  path_ =
      Path(sys::call(SYS_readlinkat, AT_FDCWD, link.c_str(), target.data(), target.size() - 1) ? target.data() : path);
  return read(locked_, profile);
}

Problem Update::commit(const Profile& profile) {
  Document text;
  print(profile, text);
  if (text.failed() || profile.is_out_of_memory()) return Problem(0, Errno{ENOMEM});
  if (text.size() > kLargestFile) return Problem(0, "it would grow past ", Bytes{kLargestFile});

  const Path temporary(path_.view(), ".tmp");
  sys::call(SYS_unlinkat, AT_FDCWD, temporary.c_str(), 0);
  const Descriptor file = Descriptor::open(temporary.c_str(), O_WRONLY | O_CREAT | O_EXCL, 0600);
  const struct stat old = status_of(locked_);
  sys::call(SYS_fchown, file.get(), old.st_uid, old.st_gid);
  sys::call(SYS_fchmod, file.get(), old.st_mode & 0777);
  int error = write_whole(file, text.view());
  if (error == 0) error = sys::call(SYS_fdatasync, file.get()).error();
  if (error == 0) error = sys::rename(temporary.c_str(), path_.c_str()).error();
  if (error == 0) return {};
  sys::call(SYS_unlinkat, AT_FDCWD, temporary.c_str(), 0);
  return Problem(0, "cannot write ", Quoted{temporary.view()}, " to replace it: ", Errno{error});
}

}  // namespace stanch::profile
