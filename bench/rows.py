"""The rows of the table, and how they are measured. Contenders take turns within a run, since machines are noisy."""
import math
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
    interval: tuple[float, float] | None = None  # Holds the ratio with 95% confidence or more.

    @property
    def met(self) -> bool | None:
        figure = self.value if self.ratio is None else self.ratio
        if self.at_most is not None:
            return figure <= self.at_most
        return None if self.at_least is None else figure >= self.at_least


Runs = dict[Contender, list[Result]]


def agreeing(workload: str, runs: Runs) -> Runs:
    digests = {(contender.name, result["digest"]) for contender, results in runs.items() for result in results}
    if len({digest for _, digest in digests}) != 1:
        raise AnswersDiffer(f"{workload}: {sorted(digests)}")
    return runs


def take_turns(workload: str, contenders: Sequence[Contender], repeat: int, run: Callable[[Contender], Result]) -> Runs:
    """In each turn they run one after another."""
    runs: Runs = {contender: [] for contender in contenders}
    order = random.Random(1)
    for _ in range(repeat):
        for contender in order.sample(contenders, len(contenders)):
            runs[contender].append(run(contender))
    return agreeing(workload, runs)


def share_turns(workload: str, contenders: Sequence[Contender], repeat: int, run: Callable[[Sequence[Contender]], list[Result]]) -> Runs:
    """In each turn they run together, as in a relay."""
    turns = [run(contenders) for _ in range(repeat)]
    return agreeing(workload, {contender: list(results) for contender, results in zip(contenders, zip(*turns))})


def interval_of_median(values: Sequence[float]) -> tuple[float, float] | None:
    """The sign test's 95% interval, which assumes nothing about the noise. It takes six values."""
    count, ordered = len(values), sorted(values)
    outside = 0
    while 40 * sum(math.comb(count, each) for each in range(outside + 1)) <= 2 ** count:
        outside += 1
    return (ordered[outside - 1], ordered[-outside]) if outside else None


def mean_of(ratios: Sequence[Sequence[float]], contender: Contender, at_most: float | None) -> Row:
    """`ratios` has each workload's turns. Their geometric mean is taken turn by turn."""
    means = [statistics.geometric_mean(turn) for turn in zip(*ratios)]
    return Row("all", contender.name, "time, geometric mean", len(ratios), statistics.median(means), at_most,
               interval=interval_of_median(means))


def ratios_of(runs: Runs, key: str, contender: Contender, baseline: Contender = JEMALLOC) -> list[float]:
    return [ours[key] / max(theirs[key], 1e-9) for ours, theirs in zip(runs[contender], runs[baseline])]


def compare(workload: str, runs: Runs, key: str, measure: str, at_most: float | None,
            baseline: Contender = JEMALLOC) -> Iterator[Row]:
    """Each contender's median, and the median of its ratios to the baseline in the same turn."""
    for contender, results in runs.items():
        ratios = ratios_of(runs, key, contender, baseline)
        quartiles = statistics.quantiles(ratios, method="inclusive") if len(ratios) > 1 else None
        yield Row(workload, contender.name, measure, statistics.median(result[key] for result in results),
                  statistics.median(ratios), at_most if contender.name.startswith("stanch") else None,
                  spread=(quartiles[0], quartiles[2]) if quartiles else None, interval=interval_of_median(ratios))
