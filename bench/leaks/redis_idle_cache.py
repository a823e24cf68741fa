"""No leak: a cache is loaded, sits idle for SETTLE seconds with RAM to spare, and then serves random reads."""
import json
import random
import time

from footprint import memory_of
from harness import DIGEST, SETTLE, scaled, text
from redis_server import call, pid

keys = scaled(300000)
for base in range(0, keys, 1000):
    call(*[[b"SET", b"page:%d" % i, text(i, 1000)] for i in range(base, min(base + 1000, keys))])
time.sleep(SETTLE)
idle_kb = memory_of(pid).held_kb
pick, waits = random.Random(1), []
for _ in range(1000):
    began = time.monotonic()
    call([b"MGET", *[b"page:%d" % pick.randrange(keys) for _ in range(20)]])
    waits.append(time.monotonic() - began)
waits.sort()
print(json.dumps({"digest": DIGEST.hexdigest()[:16], "idle_kb": idle_kb, "seconds": round(sum(waits), 3),
                  "p50_us": round(waits[500] * 1e6), "p99_us": round(waits[990] * 1e6)}))
