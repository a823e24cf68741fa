"""The rows of the table, and how they are measured. Contenders take turns within a run, since machines are noisy."""
import random
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from contenders import JEMALLOC, Contender, Result


class AnswersDiffer(Exception):
    pass


@dataclass(frozen=True)
class Plan:
    scale: float
    repeat: int
    only: str  # Part of a workload's name.


@dataclass(frozen=True)
class Row:
    workload: str
    contender: str
    measure: str
    value: float
    ratio: float | None = None  # To jemalloc, unless the measure names something else.
    at_most: float | None = None
    at_least: float | None = None
    spread: tuple[float, float] | None = None  # The ratio's lower and upper quartile.

    @property
    def met(self) -> bool | None:
        figure = self.value if self.ratio is None else self.ratio
        if self.at_most is not None:
            return figure <= self.at_most
        return None if self.at_least is None else figure >= self.at_least


Runs = dict[Contender, list[Result]]


def take_turns(workload: str, contenders: Sequence[Contender], repeat: int, run: Callable[[Contender], Result]) -> Runs:
    runs: Runs = {contender: [] for contender in contenders}
    order = random.Random(1)
    for _ in range(repeat):
        for contender in order.sample(contenders, len(contenders)):
            runs[contender].append(run(contender))
    digests = {(contender.name, result["digest"]) for contender in contenders for result in runs[contender]}
    if len({digest for _, digest in digests}) != 1:
        raise AnswersDiffer(f"{workload}: {sorted(digests)}")
    return runs


def compare(workload: str, runs: Runs, key: str, measure: str, at_most: float | None,
            baseline: Contender = JEMALLOC) -> Iterator[Row]:
    """Each contender's median, and the median of its ratios to the baseline in the same turn."""
    for contender, results in runs.items():
        ratios = [ours[key] / max(theirs[key], 1e-9) for ours, theirs in zip(results, runs[baseline])]
        quartiles = statistics.quantiles(ratios, method="inclusive") if len(ratios) > 1 else None
        yield Row(workload, contender.name, measure, statistics.median(result[key] for result in results),
                  statistics.median(ratios), at_most if contender.name.startswith("stanch") else None,
                  spread=(quartiles[0], quartiles[2]) if quartiles else None)
