"""Whether servers of the usual shapes are held: threaded, forking, in pools of workers, and on io_uring."""
import json
import subprocess
from collections.abc import Iterator

from beside_swap import PACKAGES, STANCHES, beside_swap
from contenders import BUILD, JEMALLOC, QUICK, QUICK_NOBODY, Contender, Result
from rows import Plan, Row, compare, take_turns
from trials import Trial, run_in_machines

# The most peak growth in held memory, as a share of jemalloc's.
PEAKS = {"mariadb-prepared": 0.2, "apache-modsec-graceful": 0.2, "redis-fragments": 0.2, "postgres-relcache": 1.0, "haproxy-stick-table": 1.0}
SERVER = "$WRAP $STANCH_BUILD/bench/server"


def workers(count: int, megabytes: int, seconds: int) -> str:
    return f"for worker in $(seq {count}); do {SERVER} plain {megabytes} {seconds} 0 & done >/dev/null; wait; echo {{}}"


# Each has a limit in MB, and needs about twice as much.
SHAPES = {"aligned": (64, f"{SERVER} aligned 100 12"), "rewrites": (64, f"{SERVER} rewrites 160 20"),
          "sessions": (64, f"{SERVER} sessions 150 300"), "8 workers": (96, workers(8, 20, 20)), "32 workers": (192, workers(32, 12, 24)),
          "hidden limit": (96, "$WRAP unshare -UrCm sh -c \"mount -t cgroup2 none /sys/fs/cgroup; "
                           "RUNTIME_MEMORY_LIMIT=96M exec $STANCH_BUILD/bench/server plain 300 15\"")}
SHAPES |= {f"{name}, beside a busy loop": (limit, f"$STANCH_BUILD/bench/server spin >/dev/null & loop=$!; ({command}); status=$?; kill $loop; exit $status")
           for name, (limit, command) in SHAPES.items() if name != "32 workers"}


def servers(plan: Plan) -> Iterator[Row]:
    """Stock servers at 250 ms, and after four idle seconds."""
    for name, target in PEAKS.items():
        if plan.only in name:
            runs = take_turns(name, [JEMALLOC, QUICK, QUICK_NOBODY], plan.repeat, lambda each: each.leak(name, 1, settle=4))
            yield from compare(name, runs, "held_growth_mb", "peak growth, held, MB", target)
            yield from compare(name, runs, "held_end_mb", "growth when idle, held, MB", 0.2)


def growing_servers(plan: Plan) -> Iterator[Row]:
    """PostgreSQL and HAProxy, which touch their old entries, in half of the memory that they need."""
    commands = {name: f"TMPDIR=/var/tmp SCALE=0.5 PACE=0 INTERVAL=1e6 python3 bench/leaks/{name.replace('-', '_')}.py"
                for name, target in PEAKS.items() if target == 1 and plan.only in name}
    # Their peaks leave out shared memory, of which PostgreSQL has 32 MB.
    return beside_swap(commands, f"{PACKAGES} haproxy", {"postgres-relcache": 32})


def shapes(plan: Plan) -> Iterator[Row]:
    """Each shape under a limit, at a few sizes of the limit, with default options."""
    cases = {(name, remedy): [Trial(remedy, limit * (1 + run / 50), command) for run in range(plan.repeat)]
             for name, (limit, command) in SHAPES.items() for remedy in STANCHES if plan.only in name}
    for (name, remedy), results in zip(cases, run_in_machines(list(cases.values()))):
        yield Row(name, remedy, f"killed, of {len(results)}", sum(result["killed"] for result in results), at_most=0)


def pauses(plan: Plan) -> Iterator[Row]:
    """What a forking server with many threads loses to pauses, and to its children on disk."""
    ours = QUICK_NOBODY

    def run(contender: Contender, *arguments: object) -> Result:
        result: Result = json.loads(subprocess.check_output([*contender.prefix, BUILD / "bench/server", *map(str, arguments)]))
        return result

    if plan.only in "8 threads":
        result = run(ours, "aligned", 1000, 20, 7)
        yield Row("8 threads", ours.name, f"share of {result['pauses']} pauses over 2 ms", result["pauses_over_2_ms"] / result["pauses"], at_most=0.01)
    if plan.only in "500 threads":
        plain, held = (sorted(run(each, "sessions", 100, 25, 499)["worst_us"] for _ in range(3))[1] for each in (JEMALLOC, ours))
        yield Row("500 threads", ours.name, "worst malloc, us", held, held / plain, 2)
    if plan.only in "overlapping children":
        yield Row("overlapping children", ours.name, "most disk, MB, to 80 MB live", disk := run(ours, "overlaps", 480, 120)["most_disk_mb"], disk / 80, 2)
