"""The README's experiment: real services under a memory limit, with no remedy, with swap and with Stanch."""
from collections.abc import Iterator

from beside_swap import PACKAGES
from rows import AnswersDiffer, Plan, Row
from trials import Trial, run_in_machines

REMEDIES = ("jemalloc", "swap", "stanch, nobody")
# Each leak has a scale at which it keeps about 100 MB. Its limit is half of what it needs.
LEAKS = {"redis-stream": 0.5, "jq-ltrimstr": 0.5, "sqlite-unfinalized": 0.3, "python-loggers": 0.4}
HEALTHY, HEALTHY_FILL = "healthy python", 0.8


def headline(plan: Plan) -> Iterator[Row]:
    """Who lives, and at what share of the speed that they have with no limit."""
    commands = {name: f"SCALE={scale} PACE=0 INTERVAL=1e6 READ_BACK=0 python3 bench/leaks/{name.replace('-', '_')}.py" for name, scale in LEAKS.items()}
    commands = {name: command for name, command in (commands | {HEALTHY: "python3 bench/inputs/healthy.py python"}).items() if plan.only in name}
    packages = f"{PACKAGES} jq sqlite3 libsqlite3-dev openssl"
    free = [results[0] for results in run_in_machines([[Trial("jemalloc", None, each)] for each in commands.values()], packages)]
    limits = [result["held_mb"] / HEALTHY_FILL if name == HEALTHY else result["peak_kb"] / 2048 for name, result in zip(commands, free)]
    batches = [[Trial(remedy, limit, command) for remedy in REMEDIES] for command, limit in zip(commands.values(), limits)]
    for name, unlimited, results in zip(commands, free, run_in_machines(batches, packages)):
        if len({each.get("digest") for each in (unlimited, *results) if not each["killed"]}) > 1:
            raise AnswersDiffer(name)
        for remedy, result in zip(REMEDIES, results):
            speed = 0 if result["killed"] else unlimited["seconds"] / result["seconds"]
            is_ours = remedy.startswith("stanch")
            yield Row(name, remedy, "speed, to no limit; 0 if killed", speed, at_least=(0.98 if name == HEALTHY else 0.01) if is_ours else None)
