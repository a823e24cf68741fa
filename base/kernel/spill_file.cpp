#include "base/kernel/spill_file.h"

#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/statfs.h>

#include "base/clock.h"
#include "base/random.h"
#include "base/text.h"

namespace stanch {
namespace {

FileSystem file_system_of(const struct statfs& disk) {
  switch (static_cast<uint32_t>(disk.f_type)) {
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
      return FileSystem::kInMemory;
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
      return FileSystem::kInPlace;
    case BTRFS_SUPER_MAGIC:
      return FileSystem::kBtrfs;
    case OVERLAYFS_SUPER_MAGIC:
      return FileSystem::kOverlay;
    default:
      return FileSystem::kOther;
  }
}

}  // namespace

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

bool prepare_for_sharing(const Descriptor& file, FileSystem file_system) {
  if (file_system != FileSystem::kBtrfs && file_system != FileSystem::kOverlay)
    return file_system == FileSystem::kInPlace;
  // This also clears the flag for compression. An overlay that refuses it is not on btrfs.
  long flags = FS_NOCOW_FL;
  if (sys::call(SYS_ioctl, file.get(), FS_IOC_GETFLAGS, &flags))
    flags = (flags | FS_NOCOW_FL) & ~(FS_COMPR_FL | FS_NOCOMP_FL);
  return sys::call(SYS_ioctl, file.get(), FS_IOC_SETFLAGS, &flags) || file_system == FileSystem::kOverlay;
}

DiskSpace DiskSpace::at(const char* directory) {
  struct statfs disk {};
  if (const sys::Result result = sys::call(SYS_statfs, directory, &disk); !result) return {.error = result.error()};
  const auto unit = static_cast<uint64_t>(disk.f_frsize != 0 ? disk.f_frsize : disk.f_bsize);
  return {.free = disk.f_bavail * unit,
          .reserve = std::min<uint64_t>(disk.f_blocks * unit / 20, kGiB),
          .file_system = file_system_of(disk)};
}

}  // namespace stanch
