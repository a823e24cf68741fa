"""Python and PHP programs that do not leak, with their own allocators and the default options."""
import json
import subprocess
from collections.abc import Iterator
from functools import partial

from contenders import NOBODY, PLAIN, STANCH
from rows import Plan, Row, compare, share_turns
from stock import INPUTS, TURNS, relay_batch

PROGRAMS = {"python": ["env", "PYTHONHASHSEED=0", "/usr/bin/python3", str(INPUTS / "records.py")],
            "php": ["php", "-d", "memory_limit=-1", str(INPUTS / "records.php")]}
CONTENDERS = (PLAIN, STANCH, NOBODY)
SERVING_SECONDS = 75  # Over two staleness periods.


def interpreters(plan: Plan) -> Iterator[Row]:
    """Python, PHP and a preforking server."""
    for name, command in PROGRAMS.items():
        if plan.only in name:
            runs = share_turns(name, CONTENDERS, TURNS * plan.repeat, partial(relay_batch, command))
            yield from compare(name, runs, "seconds", "seconds", 1.02, PLAIN)
    if plan.only in "prefork":
        # They mostly sleep, so they run side by side.
        servers = {each: subprocess.Popen([*each.prefix, "/usr/bin/python3", str(INPUTS / "prefork.py"), str(SERVING_SECONDS)],
                                          stdout=subprocess.PIPE) for each in CONTENDERS}
        runs = {each: [json.loads(server.communicate()[0])] for each, server in servers.items()}
        yield from compare("prefork", runs, "seconds", "the workers' CPU seconds", 1.02, PLAIN)
        yield from compare("prefork", runs, "kb", "proportional set size of all, kB", 1.05, PLAIN)
        yield from (Row("prefork", each.name, "MB written to disk", results[0]["written_mb"], at_most=1) for each, results in runs.items())
