"""What Stanch costs a program with memory to spare, whether it leaks or not."""
import os
import statistics
import time
from collections.abc import Iterator
from functools import partial

from contenders import GLIBC, JEMALLOC, NOBODY, QUICK, QUICK_NOBODY, STANCH, Contender, Result, baseline_of, relay_leak
from rows import Plan, Row, compare, mean_of, ratios_of, share_turns, take_turns
from workloads import HELD


def leaking_programs(plan: Plan) -> Iterator[Row]:
    """The leaks that are held, at full speed."""
    ratios: list[list[float]] = []
    for name in (name for name in HELD if plan.only in name):
        baseline = baseline_of(name)
        runs = share_turns(name, [baseline, NOBODY], 6 * plan.repeat, partial(relay_leak, name, plan.scale / 4))
        yield from compare(name, runs, "seconds", "seconds", 1.02, baseline)
        yield from compare(name, runs, "faults", "page faults", None, baseline)
        ratios.append(ratios_of(runs, "seconds", NOBODY, baseline))
    if ratios:
        yield mean_of(ratios, NOBODY, 1.00)


def wanted_memory(plan: Plan) -> Iterator[Row]:
    """Programs whose memory is wanted again."""
    if plan.only in "redis-idle-cache":
        runs = take_turns("redis-idle-cache", [JEMALLOC, QUICK, QUICK_NOBODY], 3 * plan.repeat,
                          lambda contender: contender.leak("redis-idle-cache", 1, settle=4))
        yield from compare("redis-idle-cache", runs, "idle_kb", "kB held while idle", 0.20)
        for key, measure in (("p50_us", "median read, us"), ("p99_us", "99th percentile, us"), ("seconds", "all reads, seconds")):
            yield from compare("redis-idle-cache", runs, key, measure, 1.5)
    if plan.only in "growing-table":
        runs = take_turns("growing-table", [JEMALLOC, STANCH, NOBODY], 3 * plan.repeat, lambda contender: contender.scenario("growing-table"))
        yield from compare("growing-table", runs, "seconds", "seconds", 1.05)
        yield from compare("growing-table", runs, "p99_us", "99th percentile, us", 1.10)
        yield from compare("growing-table", runs, "late_dirtied_mb", "MB dirtied in the last quarter", 0)
    if plan.only in "hot-table":
        yield Row("hot-table", QUICK.name, "spilled, MB", QUICK.scenario("hot-table")["spilled_mb"], at_most=0)


def start_once(contender: Contender) -> Result:
    began = time.perf_counter()
    os.waitpid(os.posix_spawnp(contender.prefix[0], [*contender.prefix, "true"], os.environ), 0)
    return {"ms": (time.perf_counter() - began) * 1000, "digest": 0}


def fixed_costs(plan: Plan) -> Iterator[Row]:
    """Starting, idling and forking."""
    if plan.only in "start-up":
        runs = take_turns("start-up", [GLIBC, JEMALLOC, STANCH], 300 * plan.repeat, start_once)
        yield from compare("start-up", runs, "ms", "ms", None)
        extra = statistics.median(ours["ms"] - theirs["ms"] for ours, theirs in zip(runs[STANCH], runs[JEMALLOC]))
        yield Row("start-up", STANCH.name, "ms over jemalloc's", extra, at_most=0.5)
    if plan.only in "idle":
        result = QUICK.scenario("idle")
        yield Row("idle", QUICK.name, "wake-ups in 5 s", result["fresh"], at_most=0)
        yield Row("idle", QUICK.name, "the same, with a leak freed", result["freed"], at_most=0)
    if plan.only in "fork":
        yield from compare("fork", take_turns("fork", [JEMALLOC, QUICK], plan.repeat, lambda each: each.scenario("fork")), "ms", "ms, with 2 GB", 1)
