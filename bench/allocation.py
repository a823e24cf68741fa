"""What single allocations cost, beside jemalloc and glibc."""
import subprocess
from collections.abc import Iterator
from functools import partial

from contenders import BUILD, GLIBC, JEMALLOC, NOBODY, QUICK_NOBODY, relay_micro
from rows import Plan, Row, compare, share_turns, take_turns

CONTENDERS = (GLIBC, JEMALLOC, NOBODY)


def calls(plan: Plan) -> Iterator[Row]:
    """An allocation and its free, in each pattern of micro.cpp."""
    for case in subprocess.run([BUILD / "bench/micro"], check=True, capture_output=True, text=True).stdout.split():
        if plan.only in case:
            # With the default period, a site would take seconds to be promoted.
            contenders = (GLIBC, JEMALLOC, QUICK_NOBODY) if "promoted" in case else CONTENDERS
            runs = share_turns(case, contenders, 6 * plan.repeat, partial(relay_micro, case))
            yield from compare(case, runs, "ns", "ns", 1.25 if case.startswith("from") else 1.15 if case.startswith("beside") else 1.05)


def inserts(plan: Plan) -> Iterator[Row]:
    """Inserts into a map that leaks, with small and with large values."""
    for name in (name for name in ("map-of-100", "map-of-1000") if plan.only in name):
        runs = take_turns(name, CONTENDERS, 6 * plan.repeat, lambda contender: contender.scenario(name))
        yield from compare(name, runs, "seconds", "seconds", 1.02)
        yield from compare(name, runs, "p99_us", "99th percentile, us", 1.2)
        yield from compare(name, runs, "p999_us", "99.9th percentile, us", None)
