#include "base/kernel/spill_file.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/statfs.h>

#include "base/clock.h"
#include "base/kernel/file_handle.h"
#include "base/kernel/proc.h"
#include "base/random.h"
#include "base/text.h"

namespace stanch {
namespace {

constinit bool is_in_pod = false;

Mapping map_first_pages(const Descriptor& file, size_t size, int flags) {
  return {sys::call(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE, flags, file.get(), 0).pointer(), size};
}

/// An overlay hides what it lies on. btrfs is the one that can be told not to copy on write, and of the others, only
/// those that write in place show a reserved block as such.
bool overlay_writes_in_place(const Descriptor& file) {
  long flags = 0;
  sys::call(SYS_ioctl, file.get(), FS_IOC_GETFLAGS, &flags);
  flags = (flags | FS_NOCOW_FL) & ~(FS_COMPR_FL | FS_NOCOMP_FL);
  if (sys::call(SYS_ioctl, file.get(), FS_IOC_SETFLAGS, &flags) &&
      (!sys::call(SYS_ioctl, file.get(), FS_IOC_GETFLAGS, &flags) || (flags & FS_NOCOW_FL) != 0))
    return false;
  alignas(fiemap) std::array<std::byte, sizeof(fiemap) + sizeof(fiemap_extent)> bytes{};
  auto* map = reinterpret_cast<fiemap*>(bytes.data());
  map->fm_length = kPageSize;
  map->fm_extent_count = 1;
  return sys::call(SYS_fallocate, file.get(), 0, 0, kPageSize) &&
         sys::call(SYS_ioctl, file.get(), FS_IOC_FIEMAP, map) && map->fm_mapped_extents == 1 &&
         (map->fm_extents[0].fe_flags & FIEMAP_EXTENT_UNWRITTEN) != 0;
}

/// Whether a page of the file stays in RAM once it is written and dropped from the cache.
bool keeps_pages_in_memory(const Descriptor& file) {
  unsigned char is_resident = 0;
  const Mapping view = map_first_pages(file, kPageSize, MAP_PRIVATE);
  return view && sys::call(SYS_pwrite64, file.get(), "1", 1, 0) && sys::call(SYS_fdatasync, file.get()) &&
         sys::call(SYS_fadvise64, file.get(), 0, 0, POSIX_FADV_DONTNEED) &&
         sys::call(SYS_mincore, view.page(0), kPageSize, &is_resident) && (is_resident & 1) != 0;
}

/// A sandbox may refuse the calls. The file has two reserved pages. Returns 0, or else an errno.
int try_making_private(const Descriptor& file) {
  const Mapping shared = map_first_pages(file, 2 * kPageSize, MAP_SHARED);
  const Mapping witness = map_first_pages(file, 2 * kPageSize, MAP_SHARED);
  FileHandle handle;
  if (!shared || !witness || !handle.open(file.get())) return ENOMEM;
  const PageRange page = shared.range().slice(1, 1);
  if (const int error = sys::advise(page, MADV_POPULATE_WRITE).error()) return error;
  *page.begin = std::byte{1};
  if (handle.map_private(kPageSize, page) != kPageSize || *page.begin != std::byte{1}) return EINVAL;
  *static_cast<volatile std::byte*>(page.begin) = std::byte{2};
  return *static_cast<volatile std::byte*>(witness.page(1)) == std::byte{1} ? 0 : EINVAL;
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

DiskTraits DiskTraits::of(const char* directory) {
  struct statfs disk {};
  if (const int error = sys::call(SYS_statfs, directory, &disk).error()) return {.error = error};
  const auto kind = static_cast<uint32_t>(disk.f_type);
  if (kind == TMPFS_MAGIC || kind == RAMFS_MAGIC)
    return {.is_in_memory = true, .obstacle_to_sharing = "it is in memory"};
  const Descriptor file = create_spill_file(directory);
  if (!file) return {.error = file.error()};

  // btrfs may refuse a store to a reserved block, even in a file that is marked not to be copied on write.
  const bool is_overlay = kind == OVERLAYFS_SUPER_MAGIC;
  const bool is_in_place =
      is_overlay ? overlay_writes_in_place(file) : kind == EXT4_SUPER_MAGIC || kind == XFS_SUPER_MAGIC;
  DiskTraits traits{.syncs_ranges = !is_overlay && (is_in_place || kind == BTRFS_SUPER_MAGIC)};
  if (!is_in_place) {
    traits.is_in_memory = is_overlay && keeps_pages_in_memory(file);
    traits.obstacle_to_sharing = "the file system may refuse a store to a block that it has reserved";
    return traits;
  }
  int error = sys::call(SYS_fallocate, file.get(), 0, 0, 2 * kPageSize).error();
  if (error == 0) error = try_making_private(file);
  if (error == EINVAL) {
    traits.obstacle_to_sharing = "the kernel cannot make a shared mapping private, as a fork needs";
  } else if (error == EOPNOTSUPP || error == ENOSYS || sys::is_forbidden(SYS_fallocate)) {
    traits.obstacle_to_sharing = "the file system cannot reserve blocks";
  } else if (error != 0) {
    traits.obstacle_to_sharing = "it could not be tried";
    traits.is_final = false;
  }
  return traits;
}

DiskSpace DiskSpace::at(const char* directory) {
  struct statfs disk {};
  if (const sys::Result result = sys::call(SYS_statfs, directory, &disk); !result) return {.error = result.error()};
  const auto unit = static_cast<uint64_t>(disk.f_frsize != 0 ? disk.f_frsize : disk.f_bsize);
  const uint64_t size = disk.f_blocks * unit;
  // Kubernetes evicts pods once 10 to 15% is free. It cannot see files that have no name, so it would evict others.
  static constinit std::atomic<bool> has_looked{false};
  if (!has_looked.exchange(true)) {
    // A supervisor may have cleared the environment, but every pod has this file mounted from the kubelet's directory.
    proc::for_each_line("/proc/thread-self/mountinfo", [](std::string_view line) {
      is_in_pod |= line.find("/pods/") != std::string_view::npos && line.find("/etc-hosts ") != std::string_view::npos;
    });
  }
  return {.free = disk.f_bavail * unit, .reserve = is_in_pod ? size / 5 : std::min<uint64_t>(size / 20, kGiB)};
}

void look_for_kubernetes(const char* const* environment) {
  for (; environment != nullptr && *environment != nullptr; ++environment)
    is_in_pod |= **environment == 'K' && std::string_view(*environment).starts_with("KUBERNETES_SERVICE_HOST=");
}

}  // namespace stanch
