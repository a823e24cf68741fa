"""Runs commands as a relay: one at a time, in slices far shorter than the machine's changes of speed.

Each is then timed by its own slices alone, and all have met the same machine.
"""
import os
import random
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO

SLICE_SECONDS = 0.02
_order = random.Random(1)


@dataclass
class Leg:
    """One command's part in a relay."""
    output: bytes = b""
    faults: int = 0
    slices: list[tuple[float, float]] = field(default_factory=list)

    def seconds(self, began: float = 0, ended: float = float("inf")) -> float:
        """How long it ran between two readings of time.monotonic()."""
        return sum(max(0, min(end, ended) - max(start, began)) for start, end in self.slices)


class _Runner:
    def __init__(self, command: Sequence[str], output: IO[bytes]) -> None:
        self.leg = Leg()
        self._command, self._output = command, output
        self._process: subprocess.Popen[bytes] | None = None
        self._handle = -1

    def run_slice(self) -> bool:
        """Returns whether there is more to run."""
        began = time.monotonic()
        if self._process is None:
            self._process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL, stdout=self._output, process_group=0)
            self._handle = os.pidfd_open(self._process.pid)
        os.killpg(self._process.pid, signal.SIGCONT)
        has_ended = select.select([self._handle], [], [], SLICE_SECONDS)[0]
        self.leg.slices.append((began, time.monotonic()))
        if not has_ended:
            os.killpg(self._process.pid, signal.SIGSTOP)
            return True
        _, status, usage = os.wait4(self._process.pid, 0)
        self._process.returncode = os.waitstatus_to_exitcode(status)
        if status != 0:
            raise subprocess.CalledProcessError(self._process.returncode, self._command)
        self._output.seek(0)
        self.leg.output, self.leg.faults = self._output.read(), usage.ru_minflt + usage.ru_majflt
        return False

    def end(self) -> None:
        if self._process is None:
            return
        os.close(self._handle)
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGTERM)
            os.killpg(self._process.pid, signal.SIGCONT)
            self._process.wait()


def relay(commands: Sequence[Sequence[str]]) -> list[Leg]:
    """Each command must keep its children in its own process group."""
    with ExitStack() as stack:
        runners = [_Runner(command, stack.enter_context(tempfile.TemporaryFile())) for command in commands]
        for runner in runners:
            stack.callback(runner.end)
        running = runners
        while running:
            running = [runner for runner in _order.sample(running, len(running)) if runner.run_slice()]
    return [runner.leg for runner in runners]
