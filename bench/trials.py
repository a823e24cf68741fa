"""Runs commands under a cgroup's memory limit on the virtual clock of tools/vm, and counts what the disks did."""
import json
import os
import re
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from contenders import BENCH, Result

JEMALLOC = "env LD_PRELOAD=libjemalloc.so.2"
# What goes before the program, whether the cgroup may swap, and whether zswap is on.
REMEDIES = {"jemalloc": (f"$as_nobody {JEMALLOC}", "0", "N"), "swap": (f"$as_nobody {JEMALLOC}", "max", "N"),
            "zswap": (f"$as_nobody {JEMALLOC}", "max", "Y"), "stanch, nobody": ("$as_nobody $with_stanch", "0", "N"),
            "stanch": ("$with_stanch", "0", "N"), "stanch, no pause": ("$as_nobody $with_stanch RUNTIME_PAUSE=off", "0", "N")}
PRELUDE = """
mkswap -q $BLANK && swapon $BLANK
export PYTHONDONTWRITEBYTECODE=1 PRESSURE=$STANCH_BUILD/bench/pressure
sectors() { sync; cat /sys/block/nullb*/stat | awk '{read += $3; written += $7} END {print read, written}'; }
trial() {
  WRAP="$(limited $1 $2) $3"; export WRAP; group=/sys/fs/cgroup/$1
  echo $4 >$group/memory.swap.max; echo $5 >/sys/module/zswap/parameters/enabled; before=$(sectors)
  said=$(sh -c "$6" 2>/run/errors); status=$?
  echo "trial $before $(sectors) $(awk '$1 == "oom_kill" {print $2}' $group/memory.events) $status $(grep -c '^stanch' /run/errors)" \\
    "$(echo "$said" | tail -n 1)"
  head -n 5 /run/errors
}
"""


@dataclass(frozen=True)
class Trial:
    remedy: str
    limit_mb: float | None
    command: str  # It puts $WRAP before the program that the limit is for, and its last line is JSON.


def run_in_one_machine(trials: Sequence[Trial], packages: str = "") -> list[Result]:
    lines = [PRELUDE]
    for number, trial in enumerate(trials):
        prefix, swap, zswap = REMEDIES[trial.remedy]
        limit = "max" if trial.limit_mb is None else int(trial.limit_mb * 2 ** 20)
        lines.append(f"trial t{number} {limit} \"{prefix}\" {swap} {zswap} '{trial.command}'")
    settings = os.environ | {"VM_CLOCK": "virtual", "VM_PACKAGES": packages, "VM_SECONDS": "6000"}
    output = subprocess.run([BENCH.parent / "tools/vm"], input="\n".join(lines), env=settings, check=True, stdout=subprocess.PIPE,
                            text=True).stdout
    results: list[Result] = []
    for counts, said in re.findall(r"trial ((?:\d+ ){7})(.*)$", output, re.MULTILINE):
        read_before, written_before, read, written, kills, status, messages = map(int, counts.split())
        if status != 0 and kills == 0:
            raise RuntimeError(f"{trials[len(results)]} failed:\n{output}")
        results.append((json.loads(said) if status == 0 and said else {}) | {
            "killed": kills != 0, "messages": messages, "read_mb": (read - read_before) / 2048,
            "written_mb": (written - written_before) / 2048})
    if len(results) != len(trials):
        raise RuntimeError(f"the machine ran only {len(results)} of its {len(trials)} trials:\n{output}")
    return results


def run_in_machines(batches: Sequence[Sequence[Trial]], packages: str = "") -> Iterator[list[Result]]:
    """Each batch has a machine to itself. Their clocks do not depend on this machine's load, so they run side by side."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(lambda batch: run_in_one_machine(batch, packages), batches)
