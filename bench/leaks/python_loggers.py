"""Reachable memory (https://github.com/DIRACGrid/DIRAC/issues/5280).

A service makes a child logger for each job. The logging module keeps every logger for ever: small objects in
pymalloc's arenas, tracked by the cycle collector.
"""
from harness import drive, scaled

DRIVER = r"""
import hashlib, logging, os, sys
service = logging.getLogger("jobs")
service.addHandler(logging.NullHandler())
print("ready", os.getpid(), flush=True)
input()
total = hashlib.sha256()
for i in range(int(sys.argv[1])):
    log = service.getChild("job-" + hashlib.md5(b"%d" % i).hexdigest())
    log.info("started")
    total.update(log.name.encode())
    if i % 500 == 0:
        print(f"step {i}", flush=True)
        input()
print(total.hexdigest(), "done", sep="\n", flush=True)
sys.stdin.read()
"""
drive(["/usr/bin/python3", "-c", DRIVER], scaled(280000), usual=5)
