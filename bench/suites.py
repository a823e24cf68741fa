"""The suites. Each answers one question of a user's, in several parts that can also be run alone."""
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import allocation
import beside_swap
import checking
import harm
import headline
import holding
import interpreters
import latency
import operating
import real_servers
import reclaiming
import script_lines
import stock
import training
from rows import Plan, Row

Part = Callable[[Plan], Iterator[Row]]


@dataclass(frozen=True)
class Suite:
    question: str
    parts: tuple[Part, ...]


SUITES = {
    "holds": Suite("Does it hold my leak?", (
        holding.ten_minutes, holding.fast_leaks, real_servers.servers, holding.peaks, holding.slow_leaks, holding.large_leaks,
        holding.reread, holding.merging, beside_swap.survival, real_servers.shapes, beside_swap.week, operating.restarts, reclaiming.reclaim,
        reclaiming.reachable, training.cyclic, holding.inspection)),
    "harm": Suite("Does it harm a healthy program?", (
        stock.stock_programs, interpreters.interpreters, beside_swap.under_a_limit, harm.wanted_memory, harm.leaking_programs,
        latency.latency, real_servers.pauses, harm.fixed_costs)),
    "swap": Suite("How does it compare with swap?", (
        headline.headline, beside_swap.patterns, beside_swap.swept_heaps, real_servers.growing_servers)),
    "allocation": Suite("What does allocation cost beside jemalloc and glibc?", (allocation.calls, allocation.inserts)),
    "debugging": Suite("What do the debugging modes cost?", (
        checking.check, checking.short_runs, checking.faults, checking.why, checking.trace, script_lines.script_lines,
        training.training, training.bounds, training.conflicts)),
}


def name_of(part: Part) -> str:
    return part.__name__.replace("_", "-")


def parts_named(name: str) -> list[tuple[str, Part]]:
    """For SUITE or SUITE/PART, each part with its suite's name. It is empty if there is no such thing."""
    return [(suite, part) for suite in SUITES for part in SUITES[suite].parts if name in (suite, f"{suite}/{name_of(part)}")]


def catalogue() -> str:
    lines = []
    for name, suite in SUITES.items():
        lines += ["", f"{name}: {suite.question}", *(f"  {name}/{name_of(part):18}{part.__doc__}" for part in suite.parts)]
    return "\n".join(lines)
