"""Training and cyclic buffers. The last two parts repeat experiments of Nguyen and Rinard's paper."""
import json
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from contenders import BUILD, JEMALLOC, Contender, Result, relay_leak, stanch
from rows import Plan, Row, compare, share_turns, take_turns
from workloads import DEBUGGED

TRAINING_SCALES = (0.02, 0.04, 0.08)
VALIDATION_SCALE = 0.32
CYCLIC_TARGETS = {"jq-ltrimstr": 0.02, "python-tls-session": 0.10, "redis-stream": None}
CONFLICT_SITES = 10  # For each program: those that allocate most.


def trainer(profile: Path) -> Contender:
    return stanch("stanch train", "train", f"--profile={profile}")


def enforcer(profile: Path, *flags: str) -> Contender:
    return stanch("stanch, cyclic", "run", f"--profile={profile}", "--spill-dir=none", "--uffd=off", *flags)


def train(name: str, profile: Path, scales: tuple[float, ...] = TRAINING_SCALES) -> Path:
    for scale in scales:
        trainer(profile).leak(name, scale, read_back=False)
    return profile


def sites_of(profile: Path) -> dict[str, Result]:
    """By stack."""
    view = json.loads(subprocess.check_output([BUILD / "stanch-inspect", "profile", profile, "--json"]))
    return {str([(frame["build_id"], frame["offset"]) for frame in site["stack"]]): site for site in view["sites"]}


def allocations_of(site: Result) -> int:
    return int(site["runs"][-1]["allocations"])


def pinned(profile: Path, site: int, lines: str) -> Path:
    copy = profile.with_suffix(".pinned")
    copy.write_text(re.sub(rf"(?m)^site {site}\n  policy auto$", f"site {site}\n{lines}", profile.read_text()))
    return copy


def workloads(plan: Plan) -> Iterator[tuple[str, Path]]:
    """Each with the place for its profile."""
    for name in DEBUGGED:
        if plan.only in name:
            with tempfile.TemporaryDirectory() as directory:
                yield name, Path(directory) / "profile"


def training(plan: Plan) -> Iterator[Row]:
    """The time that a run takes in train mode."""
    for name, profile in workloads(plan):
        runs = share_turns(name, [JEMALLOC, trainer(profile)], plan.repeat, partial(relay_leak, name, plan.scale / 4))
        yield from compare(name, runs, "seconds", "seconds", 3)


def cyclic(plan: Plan) -> Iterator[Row]:
    """Trained leaks in cyclic buffers, with no disk."""
    for name, profile in workloads(plan):
        if name in CYCLIC_TARGETS:
            runs = take_turns(name, [JEMALLOC, enforcer(train(name, profile))], plan.repeat,
                              lambda contender: contender.leak(name, plan.scale))
            yield from compare(name, runs, "growth_mb", "peak growth, MB", CYCLIC_TARGETS[name])
            yield from compare(name, runs, "seconds", "seconds", None)
    if plan.only in "one-site":
        with tempfile.TemporaryDirectory() as directory:
            profile = Path(directory) / "profile"
            trainer(profile).micro("one-site")
            busiest = max(sites_of(profile).values(), key=allocations_of)
            ours = enforcer(pinned(profile, busiest["id"], "policy cyclic"))
            runs = take_turns("one-site", [JEMALLOC, ours], 7 * plan.repeat, lambda contender: contender.micro("one-site"))
            yield Row("one-site", ours.name, "laps of the buffer", runs[ours][0]["laps"], at_least=1)
            yield from compare("one-site", runs, "ns", "ns", 1.25)


def bounds(plan: Plan) -> Iterator[Row]:
    """The paper's Table 1, by its rule: a site is bounded if every training run gives it the same bound."""
    for name, profile in workloads(plan):
        sites = sites_of(train(name, profile))
        larger = sites_of(train(name, profile.with_suffix(".larger"), (VALIDATION_SCALE,)))
        same = {stack for stack, site in sites.items()
                if len(site["runs"]) > 1 and len({run["bound"] for run in site["runs"]}) == 1}
        ours = {stack for stack, site in sites.items() if site["finding"] in ("bounded", "reachable", "lost")}
        allocated = {stack: sum(run["bytes"] for run in site["runs"]) for stack, site in sites.items()}
        for rule, bounded in ("the paper's rule", same), ("Stanch's rule", ours):
            invalidated = [stack for stack in bounded & set(larger)
                           if larger[stack]["runs"][-1]["bound"] > max(run["bound"] for run in sites[stack]["runs"])]
            memory = sum(allocated[stack] for stack in bounded)
            yield Row(name, rule, "bounded sites, to all", len(bounded), len(bounded) / len(sites))
            yield Row(name, rule, "their MB, to all", memory / 2**20, memory / sum(allocated.values()))
            yield Row(name, rule, "invalidated, to bounded", len(invalidated), len(invalidated) / max(len(bounded), 1))


def conflicts(plan: Plan) -> Iterator[Row]:
    """One run for each bounded site whose bound is over 1, with a buffer of half that bound."""
    for name, profile in workloads(plan):
        sites = [site for site in sites_of(train(name, profile)).values()
                 if site["finding"] in ("bounded", "reachable", "lost") and site["bound"] > 1]
        expected = JEMALLOC.leak(name, VALIDATION_SCALE)["digest"]
        outcomes: Counter[str] = Counter()
        for site in sorted(sites, key=allocations_of, reverse=True)[:CONFLICT_SITES]:
            halved = pinned(profile, site["id"], f"policy cyclic\ncapacity {(site['bound'] + 1) // 2}")
            try:
                digest = enforcer(halved, "--log=off").leak(name, VALIDATION_SCALE, patience=20)["digest"]
                outcomes["same answers" if digest == expected else "other answers"] += 1
            except subprocess.CalledProcessError as error:
                outcomes["hung" if error.returncode == 124 else "failed"] += 1
        for outcome in ("same answers", "other answers", "failed", "hung"):
            yield Row(name, "half the bound", outcome, outcomes[outcome])
