"""Stock programs that do not leak."""
import hashlib
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from contenders import BENCH, JEMALLOC, JEMALLOC_AGAIN, STANCH, Contender, Result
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


def stock_programs(plan: Plan) -> Iterator[Row]:
    """Five batch jobs and two servers that do not leak."""
    contenders = JEMALLOC, JEMALLOC_AGAIN, STANCH
    ratios: dict[Contender, list[list[float]]] = {contender: [] for contender in contenders}
    for name in (name for name in (*BATCH, *SERVERS) if plan.only in name):
        runs = share_turns(name, contenders, TURNS * plan.repeat, partial(relay_batch, BATCH[name]) if name in BATCH else partial(relay_clients, name))
        yield from compare(name, runs, "seconds", "seconds", 1.02)
        yield from compare(name, runs, "faults", "page faults", None)
        for contender in contenders:
            ratios[contender].append(ratios_of(runs, "seconds", contender))
        if name in BATCH:
            runs = take_turns(name, contenders, 1, partial(weigh_batch, BATCH[name]))
        yield from compare(name, runs, "kb", "footprint, kB", round(max(1.03, 1 + 2048 / runs[JEMALLOC][0]["kb"]), 2))
    yield from (mean_of(each, contender, 1.00 if contender == STANCH else None) for contender, each in ratios.items() if each)
