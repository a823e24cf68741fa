"""A cache without a bound, in Redis 7.0 (https://github.com/redis/redis/pull/13108).

The client pastes values into its Lua text, and Redis keeps every distinct script. Lua's collector keeps walking them.
At the end, every tenth script is run again by its hash.
"""
import hashlib

from harness import measure, need, paced, scaled, text
from redis_server import call, pid

N = scaled(1600) * 100


def script(i: int) -> bytes:
    return b"redis.call('SET', KEYS[1], '%s') return {%d, redis.sha1hex(redis.call('GET', KEYS[1]))}" % (text(i, 200), i)


def work() -> None:
    for at in paced(range(0, N, 100)):
        call(*[[b"EVAL", script(i), b"1", b"user:%d" % (i % 1000)] for i in range(at, at + 100)])


def readback() -> None:
    for at in range(0, N, 1000):
        ids = range(at, min(N, at + 1000), 10)
        got = call(*[[b"EVALSHA", hashlib.sha1(script(i)).hexdigest().encode(), b"1", b"check"] for i in ids])
        need(got == [[b"%d" % i, hashlib.sha1(text(i, 200)).hexdigest().encode()] for i in ids], "old script changed")


measure(pid, work, readback)
