"""A preforking server that does not leak. It loads a table, and four workers answer from it for SECONDS.

Prints what the five processes hold between them at the end, what they wrote to disk, and their CPU time.
"""
import gc
import json
import os
import resource
import sys
import time
from pathlib import Path


def field(pid: int, file: str, label: str) -> int:
    return int(Path(f"/proc/{pid}/{file}").read_text().split(f"\n{label}:")[1].split()[0])


def serve(table: list[bytes]) -> None:
    for request in range(20 * int(sys.argv[1])):
        json.loads(json.dumps([{"row": n, "text": table[(request * 7919 + n) % 20_000].decode()} for n in range(1000)]))
        time.sleep(0.05)


rows = [b"%d" % n * (5 + n % 150) for n in range(300_000)]
gc.freeze()
finished, finish = os.pipe()
dismissed, dismiss = os.pipe()
workers = []
for _ in range(4):
    if worker := os.fork():
        workers.append(worker)
        continue
    serve(rows)
    os.write(finish, b".")
    os.read(dismissed, 1)
    os._exit(0)

for _ in workers:
    os.read(finished, 1)
family = [os.getpid(), *workers]
kb = sum(field(pid, "smaps_rollup", "Pss") for pid in family)
written = sum(field(pid, "io", "write_bytes") for pid in family)
os.write(dismiss, b"." * len(workers))
for worker in workers:
    os.waitpid(worker, 0)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps({"kb": kb, "written_mb": written / 2**20, "seconds": used.ru_utime + used.ru_stime}))
