"""Whether RUNTIME_SCRIPTS names the leaking line, and what it costs."""
from collections.abc import Iterator
from functools import partial

from contenders import BENCH, STANCH, Contender, relay_leak
from rows import Plan, Row, compare, share_turns

WITHOUT = Contender("without the option", STANCH.prefix)
WITH = Contender("stanch, scripts", (*STANCH.prefix, "RUNTIME_SCRIPTS=on"))
# Some text of the line that leaks.
CULPRITS = {"python-loggers": "service.getChild", "ruby-query-cache": "Post.where", "flask-native": "# The leak."}


def line_in_script(name: str, text: str) -> int:
    """The script is the last long string in the workload's file."""
    script = (BENCH / "leaks" / f"{name.replace('-', '_')}.py").read_text().split('r"""')[-1]
    return next(number for number, line in enumerate(script.splitlines(), 1) if text in line)


def script_lines(plan: Plan) -> Iterator[Row]:
    """The top line for three leaks in scripts, and the time that finding it takes."""
    for name, text in CULPRITS.items():
        if plan.only in name:
            top = WITH.leak(name, 1, inspect=True)["sites"]["lines"][0]
            yield Row(name, WITH.name, "the top line is the leak", top["line"] == line_in_script(name, text), at_least=1)
            runs = share_turns(name, [WITHOUT, WITH], 6 * plan.repeat, partial(relay_leak, name, 0.5))
            yield from compare(name, runs, "seconds", "seconds", 1.05, WITHOUT)
