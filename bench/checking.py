"""Check mode beside Valgrind's memcheck, and what why and trace cost."""
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from contenders import BENCH, BUILD, JEMALLOC, PLAIN, Contender, stanch
from interpreters import PROGRAMS
from rows import Plan, Row, take_turns
from stock import BATCH
from workloads import DEBUGGED, HELD, WALKED

SCALE = 0.1  # Valgrind is slow.
SHORT = {"shop": [str(BUILD / "shop"), "10"], "ls": ["ls", "-l", "/usr/lib"], "jq": ["jq", "-n", "[range(100)] | add"],
         "sqlite3": ["sqlite3", ":memory:", "create table t (a); insert into t values (1); select * from t"],
         "perl": ["perl", "-e", "print join ',', sort 1 .. 100"], "python": ["/usr/bin/python3", "-c", "import json"],
         "awk": ["awk", "BEGIN { for (i = 0; i < 20000; i++) a[i] = i }"], "lua": ["lua5.4", "-e", "t = {} for i = 1, 20000 do t[i] = {i} end"]}


def bytes_that_are(kind: str, log: Path) -> int:
    return sum(int(number.replace(",", "")) for number in re.findall(kind + r" lost: ([\d,]+) bytes", log.read_text()))


def timed(command: Sequence[str], directory: str | None = None) -> float:
    began = time.monotonic()
    subprocess.run(command, check=True, cwd=directory, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return time.monotonic() - began


def short_runs(plan: Plan) -> Iterator[Row]:
    """Check mode from start to end, on programs that take milliseconds."""
    tools = Contender("valgrind", ("valgrind", "--leak-check=full")), stanch("stanch check", "check"), stanch("stanch --uninit", "check", "--uninit")
    for name, command in SHORT.items():
        if plan.only in name:
            theirs, *ours = (statistics.median(timed([*tool.prefix, *command]) for _ in range(3 * plan.repeat)) for tool in tools)
            for tool, seconds, target in zip(tools[1:], ours, (4, 1)):
                yield Row(name, tool.name, "seconds; times faster than valgrind", seconds, theirs / seconds, at_least=target)


def trace(plan: Plan) -> Iterator[Row]:
    """Recording every access to the heap, and drawing the graph."""
    for requests in (each for each in (10, 1000) if plan.only in f"shop {each}"):
        with tempfile.TemporaryDirectory() as directory:
            seconds = timed([*stanch("", "trace").prefix, str(BUILD / "shop"), str(requests)], directory)
            recorded, = Path(directory).iterdir()
            yield Row(f"shop {requests}", "stanch trace", "seconds", seconds)
            yield Row(f"shop {requests}", "stanch trace", "kB recorded", recorded.stat().st_size / 1024)
            yield Row(f"shop {requests}", "stanch-inspect graph", "seconds", timed([str(BUILD / "stanch-inspect"), "graph", str(recorded)]))


def check(plan: Plan) -> Iterator[Row]:
    """Check mode on the leaks: its speed, and whether it finds the bytes that Valgrind does."""
    for name in DEBUGGED:
        if plan.only not in name:
            continue
        with tempfile.TemporaryDirectory() as directory:
            their_log, our_log = Path(directory) / "valgrind", Path(directory) / "stanch"
            # The synonym is for Debian's Redis, which links jemalloc.
            valgrind = Contender("valgrind", ("valgrind", "--soname-synonyms=somalloc=*jemalloc*", f"--log-file={their_log}"))
            ours = stanch("stanch check", "check", f"--log={our_log}")
            runs = take_turns(name, [JEMALLOC, valgrind, ours], 1, lambda contender: contender.leak(name, SCALE))
            plain, slow, checked = (results[0]["seconds"] for results in runs.values())
            yield Row(name, valgrind.name, "seconds", slow, slow / plain)
            yield Row(name, ours.name, "seconds", checked, checked / plain, 3)
            yield Row(name, ours.name, "times faster than valgrind", slow / checked, at_least=4)
            for kind in ("definitely", "indirectly", "possibly"):
                theirs, found = bytes_that_are(kind, their_log), bytes_that_are(kind, our_log)
                yield Row(name, ours.name, f"{kind} lost, off valgrind by", found, abs(found - theirs) / max(theirs, 1),
                          0.01 if kind != "possibly" else None)


def faults(plan: Plan) -> Iterator[Row]:
    """Which of the small faulty programs each tool reports."""
    program = BUILD / "bench/faulty"
    subprocess.run(["gcc", "-g", "-w", "-fno-builtin", BENCH.parent / "tests/fixtures/faulty.c", "-lstdc++", "-o", program], check=True)
    names = [line.split()[0] for line in subprocess.check_output([program], text=True).splitlines() if plan.only in line]
    for tool, command in [("valgrind", ["valgrind", "--leak-check=full"]), ("stanch check", [str(BUILD / "stanch"), "check"]),
                          ("stanch --uninit", [str(BUILD / "stanch"), "check", "--uninit"])]:
        runs = {name: subprocess.run([*command, "--error-exitcode=9", str(program), name], capture_output=True, text=True) for name in names}
        missed = [name for name, run in runs.items() if run.returncode == 0]
        yield Row("faulty programs", tool, "reported, to all", len(names) - len(missed), 1 - len(missed) / max(len(names), 1))
        yield Row("faulty programs", tool, "ran to their end", sum("intact" in run.stdout for run in runs.values()))
        yield from (Row(name, tool, "missed", 1) for name in missed)


def why(plan: Plan) -> Iterator[Row]:
    """What stanch why costs, from start to end, against five times the plain run and two seconds."""
    ours = stanch("stanch why", "why", "--top=1")
    for name in (name for name in (*HELD, *WALKED, *BATCH, *PROGRAMS) if plan.only in name):
        program = (BATCH | PROGRAMS).get(name)
        plain, explained = (timed([*each.prefix, *program] if program else each.leak_command(name, plan.scale / 8, "PACE=0", "INTERVAL=1e6"))
                            for each in (PLAIN, ours))
        yield Row(name, ours.name, "seconds, to 5 x plain + 2", explained, explained / (5 * plain + 2), 1)
