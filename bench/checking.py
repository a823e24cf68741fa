"""Check mode beside Valgrind's memcheck."""
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from aging import LEAKS, UNPRIVILEGED_LEAKS
from contenders import BENCH, BUILD, JEMALLOC, PLAIN, Contender, stanch
from interpreters import PROGRAMS
from rows import Plan, Row, take_turns
from services import HEAPS
from stock import BATCH

SCALE = 0.1  # Valgrind is slow.


def bytes_that_are(kind: str, log: Path) -> int:
    return sum(int(number.replace(",", "")) for number in re.findall(kind + r" lost: ([\d,]+) bytes", log.read_text()))


def check(plan: Plan) -> Iterator[Row]:
    for name in LEAKS:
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
            yield Row(name, ours.name, "seconds", checked, checked / plain)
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
    """What stanch why costs, from start to end, against five times the plain run and two seconds. It prints its first finding."""
    ours = stanch("stanch why", "why", "--top=1")

    def timed(command: list[str]) -> float:
        began = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.monotonic() - began

    for name in (name for name in (*UNPRIVILEGED_LEAKS, *HEAPS, *BATCH, *PROGRAMS) if plan.only in name):
        program = (BATCH | PROGRAMS).get(name)
        plain, explained = (timed([*each.prefix, *program] if program else each.leak_command(name, plan.scale / 8, "PACE=0", "INTERVAL=1e6"))
                            for each in (PLAIN, ours))
        yield Row(name, ours.name, "seconds, to 5 x plain + 2", explained, explained / (5 * plain + 2), 1)
