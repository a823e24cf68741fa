"""healthy.py redis|postgres|python: fills a server that leaks nothing, and times requests to it for two minutes.

WRAP goes before the server, and starts with the prefix of `limited` from tools/vm-functions. It prints one line of JSON.
As `healthy.py size COMMAND...` it only says how much memory the command held.
"""
import glob
import json
import os
import random
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

WRAP = shlex.split(os.environ["WRAP"])
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
ROWS = 200_000
JOB = f"""
import sys
rows = {{n: [n, bytes(300), str(n) * 8] for n in range({ROWS})}}
for line in sys.stdin:
    rows[int(line)][2] = line * 8
    print(sum(rows[(int(line) * 7 + n * 911) % {ROWS}][0] for n in range(100)), flush=True)
"""
Plan = tuple[list[str] | None, list[str], str, Callable[[int], str]]  # A server, a client, what loads it, and a request.


def held_mb() -> float:
    """What the kernel could not take from the cgroup without swap."""
    lines = Path("/sys/fs/cgroup", WRAP[0].removeprefix("/run/in-"), "memory.stat").read_text().splitlines()
    stat = {name: int(value) for name, value in map(str.split, lines)}
    return (stat["anon"] + stat["shmem"] + stat["kernel"] - stat["slab_reclaimable"]) / 2 ** 20


def redis(folder: str) -> Plan:
    server = ["redis-server", "--port", "0", "--unixsocket", f"{folder}/socket", "--save", "", "--enable-debug-command", "yes"]
    return (WRAP + server, ["redis-cli", "-s", f"{folder}/socket"], f"debug populate {ROWS} key 500",
            lambda row: f"strlen key:{row}" if row % 2 else f"set key:{row} {'x' * 500}")


def postgres(folder: str) -> Plan:
    programs = glob.glob("/usr/lib/postgresql/*/bin")[0]
    subprocess.run([*AS_NOBODY, f"{programs}/initdb", "-N", "-U", "owner", f"{folder}/data"], check=True, stdout=subprocess.DEVNULL)
    server = [f"{programs}/postgres", "-D", f"{folder}/data", "-k", folder, "-h", "", "-B", "128MB", "-c", "log_min_messages=fatal"]
    load = f"create unlogged table t (id int primary key, note text); insert into t select n, repeat('x', 450) from generate_series(0, {ROWS}) n;"
    return (WRAP + ([] if "setpriv" in WRAP else AS_NOBODY) + server, [f"{programs}/psql", "-qAt", "-h", folder, "-U", "owner", "postgres"],
            load + " select 1;", lambda row: f"select length(note) from t where id = {row};")


def python(_: str) -> Plan:
    return None, [*WRAP, "python3", "-c", JOB], "0", str


def serve(plan: Plan, bursts: int) -> dict[str, float]:
    server_command, client_command, load, request = plan
    server = subprocess.Popen(server_command, stdout=subprocess.DEVNULL) if server_command else None
    time.sleep(2)
    with subprocess.Popen(client_command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
        def ask(line: str) -> float:
            assert client.stdin and client.stdout
            began = time.monotonic()
            print(line, file=client.stdin, flush=True)
            if not client.stdout.readline():
                sys.exit("the server has ended")
            return time.monotonic() - began

        times, rows, held = [], random.Random(1), 0.0
        with ThreadPoolExecutor() as pool:
            loaded = pool.submit(ask, load)
            while not wait([loaded], timeout=0.02).done:
                held = max(held, held_mb())
                # The gaps are random, so that they cannot fall into step with a server's timer.
        for _ in range(bursts):
            times += [ask(request(rows.randrange(ROWS))) for _ in range(10)]
            time.sleep(rows.uniform(0, 240 / bursts))
        held = max(held, held_mb())
    if server:
        server.terminate()
        server.wait()
    return {"seconds": loaded.result() + sum(times), "tail_us": sorted(times)[-len(times) // 1000] * 1e6, "held_mb": held}


if sys.argv[1] == "size":
    with subprocess.Popen(sys.argv[2:], stdout=subprocess.DEVNULL) as program:
        time.sleep(3)
        print(json.dumps({"held_mb": held_mb()}))
else:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as place:
        os.chmod(place, 0o777)
                # Redis's own timer delays about one request in seven hundred, so its percentile needs more requests to settle.
        prepare, count = {"redis": (redis, 4800), "postgres": (postgres, 1200), "python": (python, 1200)}[sys.argv[1]]
        print(json.dumps(serve(prepare(place), count)))
