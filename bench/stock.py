"""Stock programs that do not leak, and what Stanch costs a process whatever it does."""
import csv
import hashlib
import os
import re
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from contenders import BENCH, JEMALLOC, JEMALLOC_AGAIN, RIVALS, STANCH, STANCH_AS_SHIPPED, Contender, Result
from leaks.footprint import footprint_kb
from rows import Plan, Row, compare, take_turns

INPUTS = BENCH / "inputs"
BATCH = {"gcc": ["g++", "-O2", "-S", "-o", "-", "-xc++", str(INPUTS / "compile.txt")],
         "cpython": ["env", "PYTHONMALLOC=malloc", "PYTHONHASHSEED=0", "/usr/bin/python3", str(INPUTS / "records.py")],
         "sqlite3": ["sqlite3", ":memory:", f".read '{INPUTS / 'orders.sql'}'"],
         "lua": ["lua5.4", str(INPUTS / "trees.lua")],
         "jq": ["jq", "-nf", str(INPUTS / "group.jq")]}
NGINX = """daemon off; master_process off; pid pid; error_log stderr; events {{}}
http {{ access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
        server {{ listen 127.0.0.1:{port}; root .; }} }}"""


def family_kb(pid: int) -> int:
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return footprint_kb(pid) + sum(family_kb(int(child)) for child in children)
    except (OSError, KeyError):  # It has just ended.
        return 0


def run_batch(command: list[str], contender: Contender, weighs: bool) -> Result:
    """Weighing slows the program, so it has turns of its own."""
    readings = [0]
    began = time.monotonic()
    with subprocess.Popen([*contender.prefix, *command], stdout=subprocess.PIPE) as program:
        ended = threading.Event()

        def weigh() -> None:
            while weighs and not ended.wait(0.01):
                readings.append(family_kb(program.pid))
        scales = threading.Thread(target=weigh)
        scales.start()
        output = program.communicate()[0]
        ended.set()
        seconds = time.monotonic() - began
        scales.join()
    if program.returncode != 0:
        raise subprocess.CalledProcessError(program.returncode, command)
    return {"seconds": seconds, "kb": max(readings), "digest": hashlib.sha256(output).hexdigest()}


@contextmanager
def serving(command: list[str], directory: str, address: str | tuple[str, int]) -> Iterator[int]:
    with subprocess.Popen(command, cwd=directory, stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET) as client:
                    if client.connect_ex(address) == 0:
                        break
                time.sleep(0.01)
            yield server.pid
        finally:
            server.terminate()


def run_redis(contender: Contender, _weighs: bool) -> Result:
    with tempfile.TemporaryDirectory() as directory:
        path = f"{directory}/socket"
        with serving([*contender.prefix, "redis-server", "--port", "0", "--unixsocket", path, "--save", ""], directory, path) as pid:
            began = time.monotonic()
            report = subprocess.check_output(["redis-benchmark", "-s", path, "-n", "120000", "-r", "100000", "-d", "100", "-P", "8",
                                              "-t", "set,get,hset,lpush,lpop", "--csv"], text=True)
            seconds = time.monotonic() - began
            tests = list(csv.DictReader(report.splitlines()))
            return {"seconds": seconds, "kb": footprint_kb(pid), "digest": len(tests),
                    "p99_ms": statistics.mean(float(test["p99_latency_ms"]) for test in tests)}


def run_nginx(contender: Contender, _weighs: bool) -> Result:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "nginx.conf").write_text(NGINX.format(port=port))
        Path(directory, "index.html").write_text("stanch " * 150)
        with serving([*contender.prefix, "/usr/sbin/nginx", "-e", "stderr", "-p", directory, "-c", "nginx.conf"], directory, ("127.0.0.1", port)) as pid:
            report = subprocess.check_output(["wrk", "-t1", "-c32", "-d1", "--latency", f"http://127.0.0.1:{port}/index.html"], text=True)
            (p99, unit), = re.findall(r"99%\s+([\d.]+)(\w+)", report)
            rate, = re.findall(r"Requests/sec:\s+([\d.]+)", report)
            return {"seconds": 100_000 / float(rate), "kb": footprint_kb(pid), "digest": "Non-2xx" in report,
                    "p99_ms": float(p99) * {"us": 1e-3, "ms": 1, "s": 1e3}[unit]}


def stock(plan: Plan) -> Iterator[Row]:
    programs: dict[str, Callable[[Contender, bool], Result]] = {name: partial(run_batch, command) for name, command in BATCH.items()}
    contenders = [*RIVALS, JEMALLOC_AGAIN, STANCH_AS_SHIPPED]
    ratios: dict[str, list[float]] = {}
    for name, run in (programs | {"redis": run_redis, "nginx": run_nginx}).items():
        if plan.only not in name:
            continue
        runs = take_turns(name, contenders, 7 * plan.repeat, lambda contender: run(contender, False))
        for row in compare(name, runs, "seconds", "seconds", 1.05):
            ratios.setdefault(row.contender, []).append(row.ratio or 1)
            yield row
        if name in BATCH:
            runs = take_turns(name, contenders, 1, lambda contender: run(contender, True))
        else:
            yield from compare(name, runs, "p99_ms", "99th percentile, ms", 1.10)
        yield from compare(name, runs, "kb", "footprint, kB", round(max(1.03, 1 + 2048 / runs[JEMALLOC][0]["kb"]), 2))
    for name, each in ratios.items():
        yield Row("all", name, "time, geometric mean", len(each), statistics.geometric_mean(each), 1.02 if name == "stanch" else None)


def start_once(contender: Contender) -> Result:
    began = time.perf_counter()
    os.waitpid(os.posix_spawnp(contender.prefix[0], [*contender.prefix, "true"], os.environ), 0)
    return {"ms": (time.perf_counter() - began) * 1000, "digest": 0}


def costs(plan: Plan) -> Iterator[Row]:
    if plan.only in "start-up":
        runs = take_turns("start-up", [*RIVALS, STANCH_AS_SHIPPED], 300 * plan.repeat, start_once)
        yield from compare("start-up", runs, "ms", "ms", None)
        extra = statistics.median(ours["ms"] - theirs["ms"] for ours, theirs in zip(runs[STANCH_AS_SHIPPED], runs[JEMALLOC]))
        yield Row("start-up", "stanch", "ms over jemalloc's", extra, at_most=0.5)
    for contender in [*RIVALS, STANCH_AS_SHIPPED] if plan.only in "instructions" else []:
        result = contender.scenario("instructions")
        yield from (Row("instructions", contender.name, call, result[call]) for call in ("malloc", "free"))
    if plan.only in "idle":
        result = STANCH.scenario("idle")
        yield Row("idle", "stanch", "wake-ups in 5 s", result["fresh"], at_most=0)
        yield Row("idle", "stanch", "the same, with a leak freed", result["freed"], at_most=0)
    if plan.only in "fork":
        yield from compare("fork", take_turns("fork", [JEMALLOC, STANCH], plan.repeat, lambda each: each.scenario("fork")), "ms", "ms, with 2 GB", 1)
    if plan.only in "20-gb":
        result = STANCH.scenario("20-gb")
        yield Row("20-gb", "stanch", "peak growth, MB", (result["peak_kb"] - result["start_kb"]) / 1024, at_most=128)
        yield Row("20-gb", "stanch", "mappings", result["mappings"], at_most=1000)
