#include "base/kernel/spill_file.h"

#include <linux/magic.h>
#include <sys/statfs.h>

#include "base/clock.h"
#include "base/random.h"
#include "base/text.h"

namespace stanch {

Descriptor create_spill_file(const char* directory) {
  // O_EXCL forbids ever giving the file a name.
  Descriptor file = Descriptor::open(directory, O_TMPFILE | O_RDWR | O_EXCL, 0600);
  if (file.error() != EOPNOTSUPP && file.error() != EISDIR) return file;

  // Without O_TMPFILE (NFS, overlayfs before Linux 6.10) the file has a name for an instant, while it is still empty.
  const Path path(directory, "/.stanch-", sys::process_id(), '-', scramble(static_cast<uint64_t>(now().count())));
  file = Descriptor::open(path.c_str(), O_CREAT | O_EXCL | O_RDWR | O_NOFOLLOW, 0600);
  if (!file) return file;
  const sys::Result unlinked = sys::call(SYS_unlinkat, AT_FDCWD, path.c_str(), 0);
  return unlinked ? std::move(file) : Descriptor(unlinked);
}

DiskSpace DiskSpace::at(const char* directory) {
  struct statfs disk {};
  if (const sys::Result result = sys::call(SYS_statfs, directory, &disk); !result) return {.error = result.error()};
  const auto unit = static_cast<uint64_t>(disk.f_frsize != 0 ? disk.f_frsize : disk.f_bsize);
  return {.free = disk.f_bavail * unit,
          .reserve = std::min<uint64_t>(disk.f_blocks * unit / 20, kGiB),
          .in_memory = disk.f_type == TMPFS_MAGIC || disk.f_type == RAMFS_MAGIC};
}

}  // namespace stanch
