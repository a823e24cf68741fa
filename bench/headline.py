"""The headline: every leak at once, spread over ten minutes, as an ordinary user and with the default options."""
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

from aging import UNPRIVILEGED_LEAKS
from contenders import AS_NOBODY, JEMALLOC, PLAIN, STANCH_AS_USUAL, Contender, leak_result
from rows import Plan, Row, agreeing, compare
from services import HEAPS, OUT_OF_REACH

SECONDS, INTERVAL, SCALE = 600, 10, 1.5
OURS = Contender("stanch", STANCH_AS_USUAL.prefix)


def baseline_of(name: str) -> Contender:
    """PHP crashes under Debian's jemalloc, so it gets the one that is linked into Stanch."""
    return Contender(JEMALLOC.name, (*AS_NOBODY, *(PLAIN if name.startswith("php") else JEMALLOC).prefix))


def headline(plan: Plan) -> Iterator[Row]:
    names = [name for name in (*UNPRIVILEGED_LEAKS, *HEAPS, *OUT_OF_REACH) if plan.only in name]
    with ExitStack() as stack:
        outputs = {(name, contender): stack.enter_context(tempfile.TemporaryFile()) for name in names for contender in (baseline_of(name), OURS)}
        drivers = [subprocess.Popen(contender.leak_command(name, SCALE, f"PACE={SECONDS}", f"INTERVAL={INTERVAL}"), stdout=output)
                   for (name, contender), output in outputs.items()]
        for driver in drivers:
            stack.callback(driver.terminate)
        for driver, output in zip(drivers, outputs.values()):
            if driver.wait() != 0:
                raise subprocess.CalledProcessError(driver.returncode, driver.args)
            output.seek(0)
        results = {key: leak_result(output.read()) for key, output in outputs.items()}
    for name in names:
        baseline = baseline_of(name)
        runs = agreeing(name, {contender: [results[name, contender]] for contender in (baseline, OURS)})
        for contender, (result,) in runs.items():
            curve = [round(kb / 1024, 1) for kb in result["held_readings_kb"]]
            result["late_mb"] = curve[-1] - curve[len(curve) // 2]
            yield Row(name, contender.name, "held at the end, MB", curve[-1], curve=curve)
        for key, measure in (("held_growth_mb", "peak growth, held, MB"), ("late_mb", "growth in the second half, MB"),
                             ("cpu_seconds", "CPU seconds"), ("faults", "page faults")):
            yield from compare(name, runs, key, measure, None, baseline)
