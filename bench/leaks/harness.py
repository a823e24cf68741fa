"""Starts a leaking program, drives it and measures the memory it holds.

Environment:
  WRAP    command prefix for the leaking process, e.g. "env LD_PRELOAD=... RUNTIME_MODE=enforce"
  SCALE   multiplies the work (default 1: 160-340 MB leaked in 2-7 s)
  PACE    seconds to spread the work over; 0 is full speed (default: the workload's own pace)
  RELAYED=1 keeps the leaking process in this process group, so that both can be stopped at once
  SETTLE  idle seconds before the last reading (default 0)
  INTERVAL seconds between readings (default 0.25); under emulation each takes a large part of a second
  READ_BACK=0 leaves out the final reading of old data
  INSPECT the path of stanch-inspect, whose status and sites are then added to the result

A workload prints one JSON line: a digest of everything the program answered, its
footprint and held memory at the start, peak and end of the work and at each interval between, and the seconds,
the CPU seconds and the page faults that the work took.
"""
import atexit
import hashlib
import json
import os
import shlex
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from footprint import effort_of, memory_of

WRAP = shlex.split(os.environ.get("WRAP", ""))
SCALE = float(os.environ.get("SCALE") or 1)
PACE = os.environ.get("PACE")
RELAYED = os.environ.get("RELAYED") == "1"
SETTLE = float(os.environ.get("SETTLE") or 0)
INTERVAL = float(os.environ.get("INTERVAL") or 0.25)
TMP = tempfile.mkdtemp(prefix="leak-")
os.chmod(TMP, 0o1777)  # WRAP may change the user.
Process = subprocess.Popen[bytes]
DIGEST = hashlib.sha256()
_started: list[Process] = []
signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))


@atexit.register
def _stop_all() -> None:
    kill = os.kill if RELAYED else os.killpg
    for proc in _started:
        if proc.poll() is None:
            kill(proc.pid, signal.SIGTERM)
            try:
                proc.wait(60)
            except subprocess.TimeoutExpired:
                kill(proc.pid, signal.SIGKILL)
                proc.wait()
    shutil.rmtree(TMP, ignore_errors=True)


def launch(argv: list[str], as_user: int | None = None, **options: Any) -> Process:
    """`as_user` is for a server that refuses to run as root. It counts unless WRAP changes the user itself."""
    change = [] if as_user is None or "setpriv" in WRAP else ["setpriv", f"--reuid={as_user}", f"--regid={as_user}", "--clear-groups"]
    proc: Process = subprocess.Popen(WRAP + change + argv, process_group=None if RELAYED else 0, **options)
    _started.append(proc)
    return proc


def launch_piped(argv: list[str]) -> tuple[Process, IO[bytes], IO[bytes]]:
    """Returns the process, its input and its output."""
    proc = launch(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert proc.stdin and proc.stdout
    return proc, proc.stdin, proc.stdout


def need(ok: object, what: object) -> None:
    if not ok:
        sys.exit(f"FAILED: {what}")


def until(is_ready: Callable[[], object], failure: str) -> None:
    deadline = time.monotonic() + 120
    while not is_ready():
        need(time.monotonic() < deadline, failure)
        time.sleep(0.01)


def scaled(n: int) -> int:
    return max(1, round(n * SCALE))


def text(seed: int, length: int) -> bytes:
    """Repeatable filler, different for every seed."""
    return hashlib.shake_128(b"%d" % seed).hexdigest(length // 2).encode()


class Pace:
    """Spreads work over PACE seconds from now, or else over `usual` seconds times the scale."""

    def __init__(self, usual: float = 0) -> None:
        self._began, self._seconds = time.monotonic(), float(PACE) if PACE else usual * SCALE

    def wait_for(self, share_done: float) -> None:
        if (early := self._began + share_done * self._seconds - time.monotonic()) > 0:
            time.sleep(early)


def paced(steps: range, usual: float = 0) -> Iterator[int]:
    pace = Pace(usual)
    for done, step in enumerate(steps):
        pace.wait_for(done / len(steps))
        yield step


def measure(pid: int, work: Callable[[], object], readback: Callable[[], None] | None = None, others: Sequence[int] = ()) -> None:
    """`readback` fetches old data after the last reading, so a lost byte changes the digest. The memory of `others` is added."""
    def read() -> list[int]:
        return [sum(figures) for figures in zip(*map(memory_of, (pid, *others)))]

    readings = [read()]
    finished = threading.Event()

    def sample() -> None:
        while not finished.wait(INTERVAL):
            readings.append(read())

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    before, began = effort_of(pid), time.monotonic()
    work()
    ended, after = time.monotonic(), effort_of(pid)
    result: dict[str, object] = {"seconds": round(ended - began, 3), "began": began, "ended": ended,
                                 "cpu_seconds": round(after.cpu_seconds - before.cpu_seconds, 2), "faults": after.faults - before.faults}
    time.sleep(SETTLE)
    finished.set()
    sampler.join()
    readings.append(read())
    for prefix, kb in zip(("", "held_"), zip(*readings)):
        result |= {prefix + "start_kb": kb[0], prefix + "peak_kb": max(kb), prefix + "end_kb": kb[-1], prefix + "readings_kb": kb}
    if inspector := os.environ.get("INSPECT"):
        for view in ("status", "sites"):
            result[view] = json.loads(subprocess.check_output([inspector, view, str(pid), "--json"]))
    if readback and os.environ.get("READ_BACK") != "0":
        began = time.monotonic()
        readback()
        result["readback_seconds"] = round(time.monotonic() - began, 2)
    print(json.dumps({"digest": DIGEST.hexdigest()[:16], **result}), flush=True)


def dial(server: Process, path: str) -> tuple[socket.socket, int]:
    """Connects to the server's unix socket; returns the socket and the listener's pid."""
    for _ in range(600):
        need(server.poll() is None, "server exited during start-up")
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.connect(path)
        except OSError:
            sock.close()
            time.sleep(0.05)
            continue
        sock.settimeout(120)
        return sock, struct.unpack("3i", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
    sys.exit("FAILED: server never listened")


def drive(argv: list[str], count: int, usual: float = 0) -> None:
    """Measures a child that says "ready PID", reads a line, prints results, says "done", and reads to EOF.

    Its last argument is `count`, its number of steps. Now and then it says "step N" and reads a line, to be paced.
    """
    proc, to_child, from_child = launch_piped([*argv, str(count)])
    hello = from_child.readline().split()
    need(hello[:1] == [b"ready"], "driver did not start")

    def proceed() -> None:
        to_child.write(b"\n")
        to_child.flush()

    def work() -> None:
        pace = Pace(usual)
        proceed()
        for line in from_child:
            if line == b"done\n":
                return
            if line.startswith(b"step "):
                pace.wait_for(int(line[5:]) / count)
                proceed()
            else:
                DIGEST.update(line)
        need(False, "driver died")

    measure(int(hello[1]), work)
    to_child.close()
    need(proc.wait() == 0, f"driver exit status {proc.returncode}")
