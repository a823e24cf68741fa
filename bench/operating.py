"""Whether an operator can do without a restart timer. These run on the virtual clock, with default options."""
from collections.abc import Iterator

from rows import Plan, Row
from trials import Trial, run_in_machines

PACKAGES = "python3 gunicorn nodejs systemd"
NOBODY = "stanch, nobody"
# Unprotected, either service would reach its limit in about 150 s.
SECONDS = 1500


def restarts(plan: Plan) -> Iterator[Row]:
    """Services that Stanch cannot hold, under RUNTIME_RESTART, and the forecast of their end."""
    commands = {"gunicorn": f"gunicorn {SECONDS}", "node": f"node {SECONDS}", "forecast, node": "forecast node", "forecast, held": "forecast held"}
    trials = {name: [Trial(NOBODY, 192, f"python3 bench/inputs/supervised.py {command}")] for name, command in commands.items() if plan.only in name}
    for name, (result,) in zip(trials, run_in_machines(list(trials.values()), PACKAGES)):
        if name.startswith("forecast"):
            yield Row(name, NOBODY, f"error, with {result['lasted']:.0f} s to go", abs(result["forecast"] / result["lasted"] - 1), at_most=0.25)
            continue
        yield Row(name, NOBODY, "kills and failed requests", result["killed"] + result["failed"], at_most=0)
        yield Row(name, NOBODY, "restarts", result["restarts"])
