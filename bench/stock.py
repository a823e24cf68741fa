"""Stock programs that do not leak, and what Stanch costs a process whatever it does."""
import hashlib
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from contenders import BENCH, JEMALLOC, JEMALLOC_AGAIN, RIVALS, STANCH, STANCH_AS_SHIPPED, Contender, Result
from leaks.footprint import effort_of, footprint_kb
from relay import relay
from rows import Plan, Row, compare, mean_of, ratios_of, share_turns, take_turns
from servers import SERVERS

INPUTS = BENCH / "inputs"
BATCH = {"gcc": ["g++", "-O2", "-S", "-o", "-", "-xc++", str(INPUTS / "compile.txt")],
         "cpython": ["env", "PYTHONMALLOC=malloc", "PYTHONHASHSEED=0", "/usr/bin/python3", str(INPUTS / "records.py")],
         "sqlite3": ["sqlite3", ":memory:", f".read '{INPUTS / 'orders.sql'}'"],
         "lua": ["lua5.4", str(INPUTS / "trees.lua")],
         "jq": ["jq", "-nf", str(INPUTS / "group.jq")]}
TURNS = 9


def family_kb(pid: int) -> int:
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return footprint_kb(pid) + sum(family_kb(int(child)) for child in children)
    except (OSError, KeyError):  # It has just ended.
        return 0


def weigh_batch(command: list[str], contender: Contender) -> Result:
    """Weighing slows the program, so it has turns of its own. jemalloc is told to keep no freed pages: it gives them back
    on a timer, which moves CPython's peak by several MiB from run to run."""
    peak = 0
    command = ["env", "MALLOC_CONF=dirty_decay_ms:0", *command]
    with tempfile.TemporaryFile() as output, subprocess.Popen([*contender.prefix, *command], stdout=output) as program:
        while program.poll() is None:
            peak = max(peak, family_kb(program.pid))
            time.sleep(0.01)
    return {"kb": peak, "digest": program.returncode}


def relay_batch(command: list[str], contenders: Sequence[Contender]) -> list[Result]:
    return [{"seconds": leg.seconds(), "faults": leg.faults, "digest": hashlib.sha256(leg.output).hexdigest()}
            for leg in relay([[*contender.prefix, *command] for contender in contenders])]


def relay_clients(name: str, contenders: Sequence[Contender]) -> list[Result]:
    """A server is idle while its client is stopped."""
    with ExitStack() as stack:
        servers = [stack.enter_context(SERVERS[name](contender)) for contender in contenders]
        results = [server.read(leg) | {"kb": footprint_kb(server.pid), "faults": effort_of(server.pid).faults}
                   for server, leg in zip(servers, relay([server.client for server in servers]))]
    return results


def time_programs(plan: Plan, contenders: Sequence[Contender], turns: int) -> Iterator[Row]:
    ratios: dict[Contender, list[list[float]]] = {contender: [] for contender in contenders}
    for name in (name for name in (*BATCH, *SERVERS) if plan.only in name):
        runs = share_turns(name, contenders, turns, partial(relay_batch, BATCH[name]) if name in BATCH else partial(relay_clients, name))
        yield from compare(name, runs, "seconds", "seconds", 1.03)
        yield from compare(name, runs, "faults", "page faults", None)
        for contender in contenders:
            ratios[contender].append(ratios_of(runs, "seconds", contender))
        if name in BATCH:
            runs = take_turns(name, contenders, 1, partial(weigh_batch, BATCH[name]))
        yield from compare(name, runs, "kb", "footprint, kB", round(max(1.03, 1 + 2048 / runs[JEMALLOC][0]["kb"]), 2))
    yield from (mean_of(each, contender, 1.01 if contender == STANCH_AS_SHIPPED else None) for contender, each in ratios.items() if each)


def stock(plan: Plan) -> Iterator[Row]:
    return time_programs(plan, [JEMALLOC, JEMALLOC_AGAIN, STANCH_AS_SHIPPED], TURNS * plan.repeat)


def rivals(plan: Plan) -> Iterator[Row]:
    return time_programs(plan, RIVALS, plan.repeat)


def count_instructions(command: list[str], contender: Contender) -> Result:
    with tempfile.TemporaryDirectory() as directory:
        output = subprocess.check_output(["valgrind", "--tool=cachegrind", "--cache-sim=no", "--trace-children=yes", f"--log-file={directory}/log",
                                          f"--cachegrind-out-file={directory}/counts.%p", *contender.prefix, *command])
        counts = [re.findall(r"summary: (\d+)", path.read_text())[0] for path in Path(directory).glob("counts.*")]
    return {"millions": sum(map(int, counts)) / 1e6, "digest": hashlib.sha256(output).hexdigest()}


def instructions(plan: Plan) -> Iterator[Row]:
    """In user space, as Cachegrind counts them: a virtual machine may have no counters. Samples are spaced in time, so
    there are several times as many as at full speed."""
    for name in (name for name in BATCH if plan.only in name):
        runs = take_turns(name, [JEMALLOC, STANCH_AS_SHIPPED], 1, partial(count_instructions, BATCH[name]))
        yield from compare(name, runs, "millions", "millions of instructions", None)


def start_once(contender: Contender) -> Result:
    began = time.perf_counter()
    os.waitpid(os.posix_spawnp(contender.prefix[0], [*contender.prefix, "true"], os.environ), 0)
    return {"ms": (time.perf_counter() - began) * 1000, "digest": 0}


def costs(plan: Plan) -> Iterator[Row]:
    if plan.only in "start-up":
        runs = take_turns("start-up", [*RIVALS, STANCH_AS_SHIPPED], 300 * plan.repeat, start_once)
        yield from compare("start-up", runs, "ms", "ms", None)
        extra = statistics.median(ours["ms"] - theirs["ms"] for ours, theirs in zip(runs[STANCH_AS_SHIPPED], runs[JEMALLOC]))
        yield Row("start-up", "stanch", "ms over jemalloc's", extra, at_most=0.5)
    for contender in [*RIVALS, STANCH_AS_SHIPPED] if plan.only in "instructions" else []:
        result = contender.scenario("instructions")
        yield from (Row("instructions", contender.name, call, result[call]) for call in ("malloc", "free"))
    if plan.only in "idle":
        result = STANCH.scenario("idle")
        yield Row("idle", "stanch", "wake-ups in 5 s", result["fresh"], at_most=0)
        yield Row("idle", "stanch", "the same, with a leak freed", result["freed"], at_most=0)
    if plan.only in "fork":
        yield from compare("fork", take_turns("fork", [JEMALLOC, STANCH], plan.repeat, lambda each: each.scenario("fork")), "ms", "ms, with 2 GB", 1)
    if plan.only in "20-gb":
        result = STANCH.scenario("20-gb")
        yield Row("20-gb", "stanch", "peak growth, MB", (result["peak_kb"] - result["start_kb"]) / 1024, at_most=128)
        yield Row("20-gb", "stanch", "mappings", result["mappings"], at_most=1000)
