"""The RAM a process's heap really costs. Usage: python3 footprint.py PID

RSS flatters a runtime that moves data into a memfd or leaves it in the page cache,
and counts a merged frame once per alias. The footprint is anonymous memory, page tables,
the kernel's record of each mapping, and the resident pages of every unlinked file
that the process maps or holds open, each counted once.
"""
import ctypes
import glob
import mmap
import os
import stat
import sys

MAPPING_BYTES = 256  # An estimate: a vm_area_struct with its share of the tree that indexes it.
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


def footprint_kb(pid: int) -> int:
    with open(f"/proc/{pid}/status") as status:
        total = sum(int(line.split()[1]) << 10 for line in status if line.startswith(("RssAnon", "VmPTE", "VmSwap")))
    with open(f"/proc/{pid}/maps") as maps:
        mappings = [line.split() for line in maps]
    total += len(mappings) * MAPPING_BYTES
    unlinked = {(m[3], m[4]): m[0] for m in mappings if m[-1] == "(deleted)"}
    ranges = ("-".join(end.lstrip("0") for end in span.split("-")) for span in unlinked.values())
    seen = set()
    for path in [f"/proc/{pid}/map_files/{span}" for span in ranges] + glob.glob(f"/proc/{pid}/task/*/fd/*"):
        try:
            info = os.stat(path)
            identity = info.st_dev, info.st_ino
            if stat.S_ISREG(info.st_mode) and info.st_nlink == 0 and info.st_size and identity not in seen:
                total += _resident_bytes(path, info)
                seen.add(identity)
        except (FileNotFoundError, ProcessLookupError):
            pass  # Unmapped or closed since it was listed.
        except PermissionError:
            if os.geteuid() == 0:
                raise  # Only root may follow map_files. Other users still see each segment through its descriptor.
    return total >> 10


if __name__ == "__main__":
    print(footprint_kb(int(sys.argv[1])), "kB")
