"""The suites for leaks that are slow and scattered, or that lie in an interpreter's heap."""
import re
import subprocess
from collections.abc import Iterator

from contenders import BUILD, PLAIN, STANCH, STANCH_AS_SHIPPED, STANCH_NO_UFFD, STANCH_NO_UFFD_AS_SHIPPED
from leaks.footprint import memory_of
from rows import Plan, Row, compare, take_turns

# Those that a collector or a hash table keeps touching are judged once they are idle.
HEAPS = {"php-libxml-errors": "held_growth_mb", "ruby-query-cache": "held_growth_mb", "python-loggers": "held_end_mb",
         "php-monolog": "held_end_mb", "lua-sessions": "held_end_mb", "cxx-unordered-map": "held_end_mb"}
OUT_OF_REACH = ("node-promise-race", "vnc-threads")
DRIPS = ("1000 600 256", "100 900 32", "1000 600 256 2000")
WARM_UP_SECONDS = 150


def heaps(plan: Plan) -> Iterator[Row]:
    """PHP crashes under Debian's jemalloc, so the baseline is the one that is linked into Stanch."""
    for name in (*HEAPS, *OUT_OF_REACH):
        if plan.only in name:
            runs = take_turns(name, [PLAIN, STANCH, STANCH_NO_UFFD], plan.repeat, lambda contender: contender.leak(name, 2, settle=6))
            for key, measure in (("held_growth_mb", "peak growth, held, MB"), ("held_end_mb", "growth after 6 s idle, MB")):
                yield from compare(name, runs, key, measure, 0.20 if HEAPS.get(name) == key else None, PLAIN)
            yield from compare(name, runs, "seconds", "seconds", 1.10, PLAIN)


def drips(plan: Plan) -> Iterator[Row]:
    """With the default options. They mostly sleep, so the two routes run side by side."""
    contenders = (STANCH_AS_SHIPPED, STANCH_NO_UFFD_AS_SHIPPED)
    for arguments in (each for each in DRIPS if plan.only in f"drip {each}"):
        hosts = [subprocess.Popen([*contender.prefix, BUILD / "bench/drip", *arguments.split()], stdout=subprocess.PIPE, text=True)
                 for contender in contenders]
        readings: list[list[tuple[int, int, int]]] = [[] for _ in hosts]  # Seconds, kB leaked and kB held.
        for lines in zip(*(host.stdout or [] for host in hosts)):
            for host, line, series in zip(hosts, lines, readings):
                if found := re.match(r"(\d+)s leaked (\d+)", line):
                    series.append((int(found[1]), int(found[2]), memory_of(host.pid).held_kb))
        for contender, host, series in zip(contenders, hosts, readings):
            if host.wait() != 0:
                raise subprocess.CalledProcessError(host.returncode, host.args)
            early = next(held for seconds, _, held in series if seconds >= WARM_UP_SECONDS)
            _, leaked, held = series[-1]
            name = f"drip {arguments}"
            yield Row(name, contender.name, "growth after 150 s, MB, to the leak", (held - early) / 1024, (held - early) / leaked, 0.10)
            yield Row(name, contender.name, "held at the end, MB, to the leak", held / 1024, held / leaked,
                      0.20 if arguments == DRIPS[0] else None)
