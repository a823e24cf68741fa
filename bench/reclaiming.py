"""Ending leaks with RUNTIME_RECLAIM=lost."""
import json
import subprocess
from collections.abc import Iterator

from contenders import BUILD, JEMALLOC, PLAIN, stanch
from rows import Plan, Row, compare, take_turns

LOST = ("jq-ltrimstr", "python-tls-session", "go-cstring")
REACHABLE = ("sqlite-unfinalized", "redis-stream", "redis-eval", "perl-cycles", "lua-sessions", "python-loggers", "php-libxml-errors",
             "php-monolog", "ruby-query-cache", "cxx-unordered-map", "java-deflater")
BARE = stanch("stanch, reclaim, no disk", "run", "--reclaim=lost", "--spill-dir=none", "--uffd=off")
WITH_DISK = stanch("stanch, reclaim, 250 ms", "run", "--reclaim=lost", "--stale-ms=250", "--log=off")


def reclaim(plan: Plan) -> Iterator[Row]:
    """Lost leaks with no disk, no profile and no userfaultfd; then 20 GB with a disk."""
    for name in (name for name in LOST if plan.only in name):
        runs = take_turns(name, [JEMALLOC, BARE], plan.repeat, lambda contender: contender.leak(name, plan.scale))
        yield from compare(name, runs, "growth_mb", "peak growth, MB", 0.10)
        yield from compare(name, runs, "seconds", "seconds", 1.10)
    if plan.only in "20-gb":
        result = json.loads(subprocess.check_output([*WITH_DISK.prefix, BUILD / "bench/lose", "20480"]))
        yield Row("20-gb", WITH_DISK.name, "peak disk, MB", result["disk_mb"], at_most=1024)
        yield Row("20-gb", WITH_DISK.name, "peak resident, MB", result["resident_mb"])
        yield Row("20-gb", WITH_DISK.name, "seconds", result["seconds"])


def reachable(plan: Plan) -> Iterator[Row]:
    """The other leaks must give the same answers, and read back whole, with reclaim on."""
    for name in (name for name in REACHABLE if plan.only in name):
        runs = take_turns(name, [PLAIN, WITH_DISK], 1, lambda contender: contender.leak(name, min(plan.scale, 1), inspect=contender == WITH_DISK))
        counters = runs[WITH_DISK][0]["status"]["counters"]
        yield Row(name, WITH_DISK.name, "scans, with equal answers", counters["scans"])
        yield Row(name, WITH_DISK.name, "reclaimed, MB", counters["reclaimed_bytes"] / 2**20)
