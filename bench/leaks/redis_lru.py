"""No leak, but fragmentation: Redis as an LRU cache whose values double in size midway.

The small values that survive are scattered over pages that the large ones cannot use. Which keys are evicted depends
on the allocator, so each value that is left is checked at the end, and kept out of the digest.
"""
from harness import measure, need, scaled, text
from redis_server import call, pid

SMALL, LARGE = scaled(7000) * 100, scaled(1700) * 100


def value(i: int) -> bytes:
    return text(i, 240 if i < SMALL else 492)


def work() -> None:
    call([b"CONFIG", b"SET", b"maxmemory", b"%dmb" % scaled(100), b"maxmemory-policy", b"allkeys-lru"])
    for at in range(0, SMALL + LARGE, 100):
        call(*[[b"SET", b"%d" % i, value(i)] for i in range(at, at + 100)])


def readback() -> None:
    for at in range(0, SMALL + LARGE, 1000):
        ids = range(at, min(at + 1000, SMALL + LARGE))
        got, = call([b"MGET", *[b"%d" % i for i in ids]], digest=False)
        need(all(found == value(i) for i, found in zip(ids, got) if found), "a cached value changed")


measure(pid, work, readback)
