"""Forgotten memory in Redis (https://github.com/redis/redis/issues/6941).

A job queue uses XADD, XREADGROUP and XACK and never trims, so acknowledged entries stay. At the end, the whole stream
is fetched and checked.
"""
from harness import measure, need, paced, scaled, text
from redis_server import call, pid

N = scaled(3000) * 100
call([b"XGROUP", b"CREATE", b"jobs", b"workers", b"0", b"MKSTREAM"])


def work() -> None:
    for at in paced(range(1, N, 100)):
        got = call(*[[b"XADD", b"jobs", b"%d-0" % i, b"body", text(i, 640)] for i in range(at, at + 100)],
                   [b"XREADGROUP", b"GROUP", b"workers", b"w1", b"COUNT", b"100", b"STREAMS", b"jobs", b">"])
        call([b"XACK", b"jobs", b"workers"] + [entry[0] for entry in got[-1][0][1]],
             [b"HINCRBY", b"stats", b"shard%d" % (at % 499), b"100"])


def readback() -> None:
    for at in range(1, N, 100):
        got, = call([b"XRANGE", b"jobs", b"%d" % at, b"%d" % (at + 99)])
        need(got == [[b"%d-0" % i, [b"body", text(i, 640)]] for i in range(at, at + 100)], "old entry changed")


measure(pid, work, readback)
