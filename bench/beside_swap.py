"""What a memory limit costs with default options: nothing for a program that fits, and less than swap for one that leaks."""
import statistics
from collections.abc import Iterator

from contenders import Result
from rows import AnswersDiffer, Plan, Row
from trials import Trial, run_in_machines

STANCHES = ("stanch, nobody", "stanch")
LIMIT_MB = 64
# The time that Stanch may add to a run with no limit, as a share of what swap adds.
SHARES_OF_SWAP = {"cold": 1.0, "mingled": 0.5, "swept": 0.5, "table": 1.0, "forking": 1.0}
# Real leaks whose heaps are swept, with a scale at which each keeps about 100 MB.
SWEPT_LEAKS = {"lua-sessions": 0.4, "python-loggers": 0.4, "php-monolog": 0.4, "ruby-query-cache": 0.4, "perl-cycles": 0.4,
               "cxx-unordered-map": 0.5}
PACKAGES = "python3 perl lua5.4 php-cli php-xml php-monolog ruby ruby-activerecord ruby-sqlite3 g++ redis-server postgresql"
HEALTHY = {name: f"python3 bench/inputs/healthy.py {name}" for name in ("redis", "postgres", "python")}
# PHP crashes under a preload of Debian's jemalloc, and has an allocator of its own anyway.
WITHOUT_JEMALLOC = 'WRAP="${WRAP%env LD_PRELOAD=libjemalloc*}"'
FILLS = (0.25, 0.5, 0.75, 0.9)
# At nine tenths, PostgreSQL has too little page cache left to load its table, under any allocator.
POSTGRES_FILLS = (0.25, 0.5, 0.75, 0.8)


def pressure(kind: str, size_mb: int) -> str:
    return f"$WRAP $PRESSURE {kind} {size_mb}"


def swept_heaps(plan: Plan) -> Iterator[Row]:
    """Real leaks that a collector or a hash table keeps walking, in half of the memory that they need."""
    leaks = {name: f"{WITHOUT_JEMALLOC if name.startswith('php') else ''} SCALE={scale} PACE=0 INTERVAL=1e6 python3 bench/leaks/{name.replace('-', '_')}.py"
             for name, scale in SWEPT_LEAKS.items() if plan.only in name}
    return beside_swap(leaks, PACKAGES, {})


def patterns(plan: Plan) -> Iterator[Row]:
    """The five ways in which pressure.cpp touches its leak, in half of the memory that it needs."""
    return beside_swap({kind: pressure(kind, 2 * LIMIT_MB) for kind in SHARES_OF_SWAP if plan.only in kind}, "", {})


def beside_swap(commands: dict[str, str], packages: str, shared_mb: dict[str, int]) -> Iterator[Row]:
    remedies = ("swap", "zswap", *STANCHES)
    free = [results[0] for results in run_in_machines([[Trial("jemalloc", None, each)] for each in commands.values()], packages)]
    limits = [result.get("peak_kb", 2048 * LIMIT_MB) / 2048 + shared_mb.get(name, 0) for name, result in zip(commands, free)]
    batches = [[Trial(remedy, limit, command) for remedy in remedies] for command, limit in zip(commands.values(), limits)]
    for name, unlimited, results in zip(commands, free, run_in_machines(batches, packages)):
        if len({each.get("digest") for each in (unlimited, *results) if not each["killed"]}) > 1:
            raise AnswersDiffer(name)
        yield Row(name, "jemalloc", "seconds with no limit", unlimited["seconds"])
        by_swap = results[0].get("seconds", float("inf")) - unlimited["seconds"]
        for remedy, result in zip(remedies, results):
            is_ours = remedy in STANCHES
            if result["killed"]:
                yield Row(name, remedy, "survives", False, at_least=1 if is_ours else None)
                continue
            added = result["seconds"] - unlimited["seconds"]
            yield Row(name, remedy, "seconds added, to swap's", added, added / by_swap, SHARES_OF_SWAP.get(name, 1) if is_ours else None)
            yield Row(name, remedy, "MB written, to swap's", result["written_mb"], result["written_mb"] / results[0]["written_mb"],
                      1 if is_ours and name in SHARES_OF_SWAP else None)


def typical(turns: list[Result]) -> Result:
    """The median of each figure. One kill counts for all the turns."""
    if any(turn["killed"] for turn in turns):
        return {"killed": True}
    return {name: statistics.median(turn[name] for turn in turns) for name, value in turns[0].items() if not isinstance(value, str)}


def under_a_limit(plan: Plan) -> Iterator[Row]:
    """Programs that leak nothing, under a limit that they fill to a given share."""
    commands = {name: command for name, command in {"pressure": "", **HEALTHY}.items() if plan.only in name}
    sizing = [[Trial("jemalloc", None, command or "python3 bench/inputs/healthy.py size " + pressure("healthy", 48))]
              for command in commands.values()]
    sizes = [results[0]["held_mb"] for results in run_in_machines(sizing, PACKAGES)]
    remedies = ("jemalloc", *STANCHES)
    cases = [(name, fill, [Trial(remedy, size / fill, command or pressure("healthy", 48)) for remedy in remedies] * plan.repeat)
             for (name, command), size in zip(commands.items(), sizes) for fill in (POSTGRES_FILLS if name == "postgres" else FILLS)]
    for (name, fill, _), turns in zip(cases, run_in_machines([trials for _, _, trials in cases], PACKAGES)):
        plain, *ours = (typical(turns[first::len(remedies)]) for first in range(len(remedies)))
        workload = f"{name} at {fill:.0%}"
        for remedy, result in zip(STANCHES, ours):
            if result["killed"]:
                yield Row(workload, remedy, "survives", False, at_least=1)
                continue
            yield Row(workload, remedy, "seconds", result["seconds"], result["seconds"] / plain["seconds"], 1.02)
            yield Row(workload, remedy, "99.9th percentile, us", result["tail_us"], result["tail_us"] / plain["tail_us"], 1.2)
            yield Row(workload, remedy, "MB more written", result["written_mb"] - plain["written_mb"], at_most=2)
            yield Row(workload, remedy, "messages", result["messages"], at_most=0)

    fills = FILLS if plan.only in "late" else ()
    # Under jemalloc, 100 MB of records take 110 MB.
    late = [[Trial(remedy, 110 / fill, pressure("late", 100)) for remedy in ("jemalloc", *STANCHES)] for fill in fills]
    for fill, (plain, *ours) in zip(fills, run_in_machines(late)):
        for remedy, result in zip(STANCHES, ours):
            updates = result.get("updates", 0)
            yield Row(f"late at {fill:.0%}", remedy, "updates in the third second", updates, updates / plain["updates"], at_least=0.95)


def survival(plan: Plan) -> Iterator[Row]:
    """Leaks of ten sizes at half of the memory that they need, and a burst from new call stacks."""
    cases = {(kind, remedy): [Trial(remedy, size / 2, pressure(kind, size)) for size in range(64, 144, 8)]
             for kind in SHARES_OF_SWAP for remedy in STANCHES if plan.only in kind}
    if plan.only in "burst":
        cases |= {("burst", remedy): [Trial(remedy, size / 2, pressure("burst", size)) for size in (96, 128, 256)]
                  for remedy in (*STANCHES, "stanch, no pause")}
    for (kind, remedy), results in zip(cases, run_in_machines(list(cases.values()))):
        yield Row(kind, remedy, f"killed, of {len(results)}", sum(result["killed"] for result in results), at_most=0)


def week(_: Plan) -> Iterator[Row]:
    """A leak of 5 KB a second under a limit of 256 MB. The kernel's page tables count as held."""
    batches = [[Trial(remedy, 256, "bench/inputs/week.sh 7")] for remedy in STANCHES]
    for remedy, (result,) in zip(STANCHES, run_in_machines(batches)):
        yield Row("week", remedy, "survives", not result["killed"], at_least=1)
        if not result["killed"]:
            yield Row("week", remedy, "growth after the first day, MB", (result["last_kb"] - result["first_kb"]) / 1024, at_most=8)
            yield Row("week", remedy, "more mappings after the first day", result["last_mappings"] - result["first_mappings"], at_most=100)
