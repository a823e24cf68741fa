"""The suites for keeping leaks out of RAM, and the target for each figure."""
import re
import statistics
import subprocess
from collections.abc import Iterator, Sequence
from functools import partial

from contenders import (BUILD, GLIBC, JEMALLOC, RIVALS, STANCH, STANCH_AS_NOBODY, STANCH_AS_SHIPPED, STANCH_AS_USUAL,
                        STANCH_BARE, STANCH_CONTAINED, STANCH_NO_DISK, STANCH_NO_UFFD, STANCH_NO_UFFD_AS_SHIPPED, Contender,
                        relay_leak, relay_micro)
from rows import Plan, Row, compare, mean_of, ratios_of, share_turns, take_turns

# The most peak growth in held memory, as a share of jemalloc's. The last two are cases that Stanch cannot help and must not harm.
LEAKS = {"jq-ltrimstr": 0.10, "sqlite-unfinalized": 0.10, "redis-stream": 0.10, "python-tls-session": 0.15,
         "perl-cycles": 1.10, "redis-eval": 1.10}
UNPRIVILEGED_LEAKS = LEAKS | {"go-cstring": 0.10, "java-deflater": 0.10}

# A function on the stack of what each program leaks.
CULPRITS = {"jq-ltrimstr": "jv_invalid_with_msg|jv_string", "sqlite-unfinalized": "sqlite3_prepare|sqlite3Prepare|sqlite3RunParser",
            "redis-stream": "streamAppendItem", "python-tls-session": "d2i_|ASN1_item", "perl-cycles": "Perl_pp_anonhash|Perl_newSV|Perl_hv_common",
            "redis-eval": "luaCreateFunction|evalGenericCommand|processMultibulkBuffer"}


def compare_leaks(plan: Plan, targets: dict[str, float], contenders: Sequence[Contender]) -> Iterator[Row]:
    for name, target in targets.items():
        if plan.only in name:
            runs = take_turns(name, contenders, plan.repeat, lambda contender: contender.leak(name, plan.scale))
            yield from compare(name, runs, "held_growth_mb", "peak growth, held, MB", target)
            yield from compare(name, runs, "growth_mb", "peak growth, footprint, MB", None)


def leaks(plan: Plan) -> Iterator[Row]:
    return compare_leaks(plan, LEAKS, [*RIVALS, STANCH])


def unprivileged(plan: Plan) -> Iterator[Row]:
    return compare_leaks(plan, UNPRIVILEGED_LEAKS, [JEMALLOC, STANCH_AS_NOBODY, STANCH_CONTAINED])


def times(plan: Plan) -> Iterator[Row]:
    """The leaks that are held flat, at full speed while they spill."""
    ratios: dict[Contender, list[list[float]]] = {STANCH_AS_USUAL: [], STANCH: [], STANCH_AS_NOBODY: []}
    for name in (name for name, target in UNPRIVILEGED_LEAKS.items() if target < 1 and plan.only in name):
        runs = share_turns(name, [JEMALLOC, *ratios], 6 * plan.repeat, partial(relay_leak, name, plan.scale / 4))
        yield from compare(name, runs, "seconds", "seconds", 1.03)
        yield from compare(name, runs, "faults", "page faults", None)
        for contender, each in ratios.items():
            each.append(ratios_of(runs, "seconds", contender))
    yield from (mean_of(each, contender, 1.00) for contender, each in ratios.items() if each)


def micro(plan: Plan) -> Iterator[Row]:
    for case in subprocess.run([BUILD / "bench/micro"], check=True, capture_output=True, text=True).stdout.split():
        if plan.only in case:
            runs = share_turns(case, [*RIVALS, STANCH], 9 * plan.repeat, partial(relay_micro, case))
            yield from compare(case, runs, "ns", "ns", 1.25 if case.startswith("from") else 1.15 if case.startswith("beside") else 1.05)


def flatness(plan: Plan) -> Iterator[Row]:
    """How much higher the peak is with ten times the work, as a share of the extra bytes that leak."""
    for name, target in LEAKS.items():
        if target < 1 and plan.only in name:
            extra_leak = 9 * JEMALLOC.leak(name, 2)["growth_mb"]
            extra_peak = STANCH.leak(name, 20)["held_growth_mb"] - STANCH.leak(name, 2)["held_growth_mb"]
            yield Row(name, STANCH.name, "extra peak, MB, to extra leak", extra_peak, extra_peak / extra_leak, 0.01)


def peaks(plan: Plan) -> Iterator[Row]:
    """Whether the peak of a held leak repeats from run to run."""
    for name, target in UNPRIVILEGED_LEAKS.items():
        for stanch in (STANCH, STANCH_AS_NOBODY) if target < 1 and plan.only in name else ():
            heights = [stanch.leak(name, plan.scale)["held_growth_mb"] for _ in range(10)]
            yield Row(name, stanch.name, "highest of ten peaks, MB, to median", max(heights), max(heights) / statistics.median(heights), 1.5)


def scenarios(plan: Plan) -> Iterator[Row]:
    if plan.only in "hot-table":
        yield Row("hot-table", STANCH.name, "spilled, MB", STANCH.scenario("hot-table")["spilled_mb"], at_most=0)
    for stanch in (STANCH, STANCH_NO_UFFD):
        if plan.only in "rewrite":
            result = stanch.scenario("rewrite")
            left = result["end_kb"] - result["start_kb"]
            yield Row("rewrite", stanch.name, "left in RAM, MB, to its size", left / 1024, left / result["size_kb"], 0.10)
        if plan.only in "read-back":
            result = stanch.scenario("read-back", "RUNTIME_CACHE=drop")
            speed = result["heap_mb_per_s"]
            yield Row("read-back", stanch.name, "MB/s, to the disk's", speed, speed / result["disk_mb_per_s"], at_least=0.5)
    if plan.only in "pauses":
        result = STANCH_NO_UFFD.scenario("pauses")
        count = result["pauses"] + result["failed_pauses"]
        yield Row("pauses", STANCH_NO_UFFD.name, "mean, ms", result["paused_us"] / count / 1000)
        yield Row("pauses", STANCH_NO_UFFD.name, "longest, ms", result["longest_pause_us"] / 1000)
        yield Row("pauses", STANCH_NO_UFFD.name, "over 5 ms, to all", result["slow_pauses"], result["slow_pauses"] / count, 0.01)
    if plan.only in "redis-eval-idle":
        runs = take_turns("redis-eval-idle", [JEMALLOC, STANCH, STANCH_NO_UFFD], 1,
                          lambda contender: contender.leak("redis-eval", plan.scale, settle=10))
        yield from compare("redis-eval-idle", runs, "held_end_kb", "kB held after 10 s idle", 0.50)


def harmless(plan: Plan) -> Iterator[Row]:
    """Programs whose memory is wanted again, with RAM to spare."""
    if plan.only in "redis-idle-cache":
        runs = take_turns("redis-idle-cache", [JEMALLOC, STANCH, STANCH_NO_UFFD], 3 * plan.repeat,
                          lambda contender: contender.leak("redis-idle-cache", 1, settle=4))
        yield from compare("redis-idle-cache", runs, "idle_kb", "kB held while idle", 0.20)
        for key, measure in (("p50_us", "median read, us"), ("p99_us", "99th percentile, us"), ("seconds", "all reads, seconds")):
            yield from compare("redis-idle-cache", runs, key, measure, 1.5)
    for stale, contenders in (("250ms", [STANCH, STANCH_NO_UFFD]), ("30s", [STANCH_AS_SHIPPED, STANCH_NO_UFFD_AS_SHIPPED])):
        if plan.only in (name := f"growing-table-{stale}"):
            runs = take_turns(name, [JEMALLOC, *contenders], 3 * plan.repeat, lambda contender: contender.scenario("growing-table"))
            yield from compare(name, runs, "seconds", "seconds", 1.05)
            yield from compare(name, runs, "p99_us", "99th percentile, us", 1.10)
            for contender in contenders:
                late = max(run["late_dirtied_mb"] for run in runs[contender])
                yield Row(name, contender.name, "MB dirtied in the last quarter", late, at_most=0)


def merging(plan: Plan) -> Iterator[Row]:
    contenders = [GLIBC, JEMALLOC, STANCH_NO_DISK, STANCH_BARE]
    for name in ("sparse-random", "sparse-regular"):
        if plan.only in name:
            runs = take_turns(name, contenders, plan.repeat, lambda contender: contender.scenario(name))
            yield from compare(name, runs, "settled_kb", "kB, settled", 0.20)
            yield from compare(name, runs, "read_kb", "kB, after reading", 0.20)
    for stanch in contenders[2:] if plan.only in "sparse-tenfold" else []:
        small, large = stanch.scenario("sparse-random"), stanch.scenario("sparse-tenfold")
        yield Row("sparse-tenfold", stanch.name, "us a page, to the small case", large["us_per_page"],
                  large["us_per_page"] / small["us_per_page"], 2)
        yield Row("sparse-tenfold", stanch.name, "kB, settled", large["settled_kb"])
        yield Row("sparse-tenfold", stanch.name, "mappings left to the host", large["spare_mappings"], at_least=20_000)
    if plan.only in "redis-lru":
        runs = take_turns("redis-lru", [GLIBC, JEMALLOC, STANCH_NO_DISK, STANCH], plan.repeat,
                          lambda contender: contender.leak("redis-lru", 1, settle=12))
        yield from compare("redis-lru", runs, "held_peak_kb", "kB held at the peak", None)
        yield from compare("redis-lru", runs, "held_end_kb", "kB held after 12 s idle", None)
        yield from compare("redis-lru", runs, "seconds", "seconds", None)


def inspection(plan: Plan) -> Iterator[Row]:
    """Whether stanch-inspect points at each leak, and whether its totals are true."""
    for name, culprit in CULPRITS.items():
        if plan.only not in name:
            continue
        plain, ours = JEMALLOC.leak(name, plan.scale), STANCH.leak(name, plan.scale, settle=2, inspect=True)
        found = re.search(culprit, str(ours["sites"]["sites"][0]["stack"]))
        yield Row(name, STANCH.name, "the top row is the leak", bool(found), at_least=1)
        status = ours["status"]
        for measure, claimed, measured in [
                ("in RAM, MB, off by", status["footprint_bytes"], ours["held_end_kb"]),
                ("with saved, off jemalloc by", status["footprint_bytes"] + status["saved_bytes"], plain["end_kb"]),
                ("live, off jemalloc's growth by", status["live_bytes"], plain["end_kb"] - plain["start_kb"])]:
            yield Row(name, STANCH.name, measure, claimed / 2**20, abs(claimed / 1024 / measured - 1), 0.10)
