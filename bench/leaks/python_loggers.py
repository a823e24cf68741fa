"""Reachable memory (https://github.com/DIRACGrid/DIRAC/issues/5280).

A service makes a child logger for each job. The logging module keeps every logger for ever: small objects in
pymalloc's arenas, tracked by the cycle collector.
"""
from harness import drive, scaled

DRIVER = r"""
import hashlib, logging, os, sys, time
service = logging.getLogger("jobs")
service.addHandler(logging.NullHandler())
print("ready", os.getpid(), flush=True)
input()
total, began = hashlib.sha256(), time.monotonic()
for i in range(int(sys.argv[1])):
    log = service.getChild("job-" + hashlib.md5(b"%d" % i).hexdigest())
    log.info("started")
    total.update(log.name.encode())
    if i % 500 == 0:
        time.sleep(max(0, began + i / 56000 - time.monotonic()))
print(total.hexdigest(), "done", sep="\n", flush=True)
sys.stdin.read()
"""
drive(["/usr/bin/python3", "-c", DRIVER, str(scaled(280000))])
