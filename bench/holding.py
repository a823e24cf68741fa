"""Whether a leak's memory leaves RAM, with memory to spare."""
import re
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

from contenders import (BUILD, GLIBC, JEMALLOC, NOBODY, QUICK, QUICK_NOBODY, STANCH, Contender, Result, as_nobody,
                        baseline_of, leak_result)
from leaks.footprint import memory_of
from rows import Plan, Row, agreeing, compare, take_turns
from workloads import HELD, OUT_OF_REACH, WALKED

NO_DISK = Contender("stanch, 250 ms, no disk", (*QUICK.prefix, "RUNTIME_SPILL_DIR=none"))
NO_DISK_NOBODY = as_nobody("stanch, 250 ms, no disk, nobody", NO_DISK)
DRIPS = ("1000 600 256", "100 900 32", "1000 600 256 2000")
WARM_UP_SECONDS = 150

# A function on the stack of what each program leaks.
CULPRITS = {"jq-ltrimstr": "jv_invalid_with_msg|jv_string", "sqlite-unfinalized": "sqlite3_prepare|sqlite3Prepare|sqlite3RunParser",
            "redis-stream": "streamAppendItem", "python-tls-session": "d2i_|ASN1_item", "perl-cycles": "Perl_pp_anonhash|Perl_newSV|Perl_hv_common",
            "redis-eval": "luaCreateFunction|evalGenericCommand|processMultibulkBuffer"}


def ten_minutes(plan: Plan) -> Iterator[Row]:
    """Every leak at once, each spread over ten minutes."""
    baselines = {name: as_nobody(JEMALLOC.name, baseline_of(name)) for name in (*HELD, *WALKED, *OUT_OF_REACH) if plan.only in name}
    with ExitStack() as stack:
        outputs = {(name, contender): stack.enter_context(tempfile.TemporaryFile())
                   for name, baseline in baselines.items() for contender in (baseline, NOBODY)}
        drivers = [subprocess.Popen(contender.leak_command(name, 1.5, "PACE=600", "INTERVAL=10"), stdout=output)
                   for (name, contender), output in outputs.items()]
        for driver in drivers:
            stack.callback(driver.terminate)
        for driver, output in zip(drivers, outputs.values()):
            if driver.wait() != 0:
                raise subprocess.CalledProcessError(driver.returncode, driver.args)
            output.seek(0)
        results = {key: leak_result(output.read()) for key, output in outputs.items()}
    for name, baseline in baselines.items():
        runs = agreeing(name, {contender: [results[name, contender]] for contender in (baseline, NOBODY)})
        yield from compare(name, runs, "held_growth_mb", "peak growth, held, MB", 0.20 if name in HELD else 1.10, baseline)
        yield from compare(name, runs, "cpu_seconds", "CPU seconds", None, baseline)


def fast_leaks(plan: Plan) -> Iterator[Row]:
    """Each leak at its own pace, which takes seconds. One that is walked is judged once it is idle."""
    for name in (name for name in (*HELD, *WALKED) if plan.only in name):
        baseline, is_held = baseline_of(name), name in HELD
        runs = take_turns(name, [baseline, QUICK, QUICK_NOBODY], plan.repeat,
                          lambda contender: contender.leak(name, plan.scale / (1 if is_held else 2), settle=0 if is_held else 6))
        yield from compare(name, runs, "held_growth_mb", "peak growth, held, MB", 0.20 if is_held else 1.10, baseline)
        if not is_held:
            yield from compare(name, runs, "held_end_mb", "growth after 6 s idle, MB", None, baseline)


def peaks(plan: Plan) -> Iterator[Row]:
    """Whether the peak of a held leak repeats from run to run."""
    for name in HELD:
        for stanch in (QUICK, QUICK_NOBODY) if plan.only in name else ():
            heights = [stanch.leak(name, plan.scale)["held_growth_mb"] for _ in range(10)]
            yield Row(name, stanch.name, "highest of ten peaks, MB, to median", max(heights), max(heights) / statistics.median(heights), 1.5)


def slow_leaks(plan: Plan) -> Iterator[Row]:
    """Leaks that drip from many call stacks. They mostly sleep, so the contenders run side by side."""
    contenders = (STANCH, NOBODY)
    for arguments in (each for each in DRIPS if plan.only in f"drip {each}"):
        hosts = [subprocess.Popen([*contender.prefix, BUILD / "bench/drip", *arguments.split()], stdout=subprocess.PIPE, text=True)
                 for contender in contenders]
        readings: list[list[tuple[int, int, int]]] = [[] for _ in hosts]  # Seconds, kB leaked and kB held.
        for lines in zip(*(host.stdout or [] for host in hosts)):
            for host, line, series in zip(hosts, lines, readings):
                # A host that has ended meanwhile holds nothing, which is no reading.
                if (found := re.match(r"(\d+)s leaked (\d+)", line)) and (held := memory_of(host.pid).held_kb) and host.poll() is None:
                    series.append((int(found[1]), int(found[2]), held))
        for contender, host, series in zip(contenders, hosts, readings):
            if host.wait() != 0:
                raise subprocess.CalledProcessError(host.returncode, host.args)
            early = next(held for seconds, _, held in series if seconds >= WARM_UP_SECONDS)
            _, leaked, held = series[-1]
            name = f"drip {arguments}"
            yield Row(name, contender.name, "growth after 150 s, MB, to the leak", (held - early) / 1024, (held - early) / leaked, 0.10)
            yield Row(name, contender.name, "held at the end, MB, to the leak", held / 1024, held / leaked,
                      0.20 if arguments == DRIPS[0] else None)


def large_leaks(plan: Plan) -> Iterator[Row]:
    """A leak of 20 GB at 200 MB a second, one that is rewritten, and one that is read back from the disk in order."""
    for ours in (QUICK, QUICK_NOBODY):
        if plan.only in "20-gb":
            result = ours.scenario("20-gb")
            yield Row("20-gb", ours.name, "peak growth, MB", (result["peak_kb"] - result["start_kb"]) / 1024, at_most=128)
            yield Row("20-gb", ours.name, "mappings", result["mappings"], at_most=1000)
        if plan.only in "rewrite":
            result = ours.scenario("rewrite")
            left = result["end_kb"] - result["start_kb"]
            yield Row("rewrite", ours.name, "left in RAM, MB, to its size", left / 1024, left / result["size_kb"], 0.10)
        if plan.only in "read-back":
            result = ours.scenario("read-back", "RUNTIME_CACHE=drop")
            speed = result["heap_mb_per_s"]
            yield Row("read-back", ours.name, "MB/s, to the disk's", speed, speed / result["disk_mb_per_s"], at_least=0.5)


def reread(plan: Plan) -> Iterator[Row]:
    """Leaks whose old objects are read again now and then."""
    def run(contender: Contender, name: str) -> Result:
        result = contender.scenario(name)
        late = statistics.mean(kb for key, kb in result.items() if key.startswith("late_kb"))
        return result | {"late_mb": (late - result["start_kb"]) / 1024}

    for name in (name for name in ("looked-up", "scanned") if plan.only in name):
        runs = take_turns(name, [JEMALLOC, QUICK, QUICK_NOBODY], plan.repeat, lambda contender: run(contender, name))
        yield from compare(name, runs, "late_mb", "mean growth in the second half, MB", None)


def merging(plan: Plan) -> Iterator[Row]:
    """Sparse pages, which need no disk."""
    contenders = [GLIBC, JEMALLOC, NO_DISK, NO_DISK_NOBODY]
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
        runs = take_turns("redis-lru", [GLIBC, JEMALLOC, NO_DISK, QUICK], plan.repeat,
                          lambda contender: contender.leak("redis-lru", 1, settle=12))
        yield from compare("redis-lru", runs, "held_peak_kb", "kB held at the peak", None)
        yield from compare("redis-lru", runs, "held_end_kb", "kB held after 12 s idle", None)
        yield from compare("redis-lru", runs, "seconds", "seconds", None)


def inspection(plan: Plan) -> Iterator[Row]:
    """Whether stanch-inspect points at each leak, and whether its totals are true."""
    for name, culprit in CULPRITS.items():
        if plan.only not in name:
            continue
        plain, ours = JEMALLOC.leak(name, plan.scale), QUICK.leak(name, plan.scale, settle=2, inspect=True)
        found = re.search(culprit, str(ours["sites"]["sites"][0]["stack"]))
        yield Row(name, QUICK.name, "the top row is the leak", bool(found), at_least=1)
        status = ours["status"]
        for measure, claimed, measured in [
                ("in RAM, MB, off by", status["footprint_bytes"], ours["held_end_kb"]),
                ("with saved, off jemalloc by", status["footprint_bytes"] + status["saved_bytes"], plain["end_kb"]),
                ("live, off jemalloc's growth by", status["live_bytes"], plain["end_kb"] - plain["start_kb"])]:
            yield Row(name, QUICK.name, measure, claimed / 2**20, abs(claimed / 1024 / measured - 1), 0.10)
