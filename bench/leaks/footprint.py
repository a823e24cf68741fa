"""The RAM a process's heap really costs. Usage: python3 footprint.py PID

RSS flatters a runtime that moves data into a memfd or leaves it in the page cache,
and counts a merged frame once per alias. The footprint is anonymous memory, page tables,
the kernel's record of each mapping, and the resident pages of every unlinked file
that the process maps or holds open, each counted once.

The held memory leaves out cached pages that are clean and that nothing maps. The kernel takes those back at no cost, and
`free` counts them as available. Before Linux 6.5 dirty pages cannot be counted, and it is the same as the footprint.
"""
import ctypes
import glob
import mmap
import os
import stat
import sys
from typing import NamedTuple

MAPPING_BYTES = 256  # An estimate: a vm_area_struct with its share of the tree that indexes it.
SYS_CACHESTAT = 451
TMPFS_MAGIC = 0x01021994

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
_libc.mincore.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def _resident_bytes(path: str, info: os.stat_result) -> int:
    if os.readlink(path).startswith("/memfd:"):
        return info.st_blocks * 512
    with open(path, "rb") as file:
        view = _libc.mmap(None, info.st_size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    pages = ctypes.create_string_buffer(-(-info.st_size // mmap.PAGESIZE))
    if _libc.mincore(view, info.st_size, pages) != 0:
        raise RuntimeError(f"mincore of {path}: {os.strerror(ctypes.get_errno())}")
    _libc.munmap(view, info.st_size)
    return (len(pages) - pages.raw.count(0)) * mmap.PAGESIZE


def _dirty_bytes(path: str) -> int | None:
    """Dirty or being written. None if the file is not on a disk, or the kernel will not say."""
    file_system, whole, pages = (ctypes.c_long * 16)(), (ctypes.c_uint64 * 2)(), (ctypes.c_uint64 * 5)()
    with open(path, "rb") as file:
        on_disk = _libc.fstatfs(file.fileno(), file_system) == 0 and file_system[0] != TMPFS_MAGIC
        if not on_disk or _libc.syscall(SYS_CACHESTAT, file.fileno(), whole, pages, 0) != 0:
            return None
    return int(pages[1] + pages[2]) * mmap.PAGESIZE


def _mapped_bytes(pid: int) -> int:
    """The pages of unlinked files on disks that the process has mapped in."""
    total, unlinked = 0, False
    with open(f"/proc/{pid}/smaps") as smaps:
        for words in map(str.split, smaps):
            if not words[0].endswith(":"):
                unlinked = words[-1] == "(deleted)" and not words[5].startswith(("/dev/", "/SYSV", "/memfd:"))
            elif unlinked and words[0] in ("Rss:", "Anonymous:"):
                total += (int(words[1]) << 10) * (1 if words[0] == "Rss:" else -1)
    return total


class Memory(NamedTuple):
    footprint_kb: int
    held_kb: int


def footprint_kb(pid: int) -> int:
    return memory_of(pid).footprint_kb


def memory_of(pid: int) -> Memory:
    with open(f"/proc/{pid}/status") as status:
        total = sum(int(line.split()[1]) << 10 for line in status if line.startswith(("RssAnon", "VmPTE", "VmSwap")))
    with open(f"/proc/{pid}/maps") as maps:
        mappings = [line.split() for line in maps]
    total += len(mappings) * MAPPING_BYTES
    unlinked = {(m[3], m[4]): m[0] for m in mappings if m[-1] == "(deleted)"}
    ranges = ("-".join(end.lstrip("0") for end in span.split("-")) for span in unlinked.values())
    seen = set()
    cached = dirty = 0
    for path in [f"/proc/{pid}/map_files/{span}" for span in ranges] + glob.glob(f"/proc/{pid}/task/*/fd/*"):
        try:
            info = os.stat(path)
            identity = info.st_dev, info.st_ino
            if stat.S_ISREG(info.st_mode) and info.st_nlink == 0 and info.st_size and identity not in seen:
                resident, unwritten = _resident_bytes(path, info), _dirty_bytes(path)
                if unwritten is None:
                    total += resident
                else:
                    cached, dirty = cached + resident, dirty + unwritten
                seen.add(identity)
        except (FileNotFoundError, ProcessLookupError):
            pass  # Unmapped or closed since it was listed.
        except PermissionError:
            if os.geteuid() == 0:
                raise  # Only root may follow map_files. Other users still see each segment through its descriptor.
    held = min(cached, dirty + _mapped_bytes(pid)) if cached else 0
    return Memory((total + cached) >> 10, (total + held) >> 10)


class Effort(NamedTuple):
    cpu_seconds: float
    faults: int


def effort_of(pid: int) -> Effort:
    """So far, of all its threads."""
    with open(f"/proc/{pid}/stat") as fields:
        minor, _, major, _, user, system = map(int, fields.read().rpartition(")")[2].split()[7:13])
    return Effort((user + system) / os.sysconf("SC_CLK_TCK"), minor + major)


if __name__ == "__main__":
    print("footprint {} kB, held {} kB".format(*memory_of(int(sys.argv[1]))))
