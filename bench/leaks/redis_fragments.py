"""Fragmentation in Redis (https://github.com/redis/redis/issues/354).

The values of each round are a little larger than those of the last, and nine in ten are then deleted. No later value
fits between the survivors. At the end, every survivor is checked.
"""
import random

from harness import measure, need, paced, scaled, text
from redis_server import call, pid

SIZES = (310, 370, 430, 500, 620, 750, 880, 1000, 1260, 1500, 1770, 2000)
STEPS_IN_ROUND, STEP_BYTES = scaled(80), 256 << 10
survivors: list[tuple[int, int]] = []


def work() -> None:
    shuffler, next_key = random.Random(1), 0
    keys: list[int] = []
    for step in paced(range(len(SIZES) * STEPS_IN_ROUND), 11):
        size = SIZES[step // STEPS_IN_ROUND]
        added = range(next_key, next_key := next_key + STEP_BYTES // size)
        call([b"MSET", *(part for key in added for part in (b"k%d" % key, text(key, size)))])
        keys += added
        if (step + 1) % STEPS_IN_ROUND == 0:
            shuffler.shuffle(keys)
            survivors.extend((keys.pop(), size) for _ in range(len(keys) // 10))
            call(*([b"DEL", *(b"k%d" % key for key in keys[at:at + 1000])] for at in range(0, len(keys), 1000)))
            keys.clear()


def readback() -> None:
    for at in range(0, len(survivors), 500):
        some = survivors[at:at + 500]
        need(call([b"MGET", *(b"k%d" % key for key, _ in some)]) == [[text(*each) for each in some]], "an old value has changed")


measure(pid, work, readback)
