"""The allocators under test, and how to run a workload under one."""
import json
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from leaks.footprint import memory_of
from relay import relay

BENCH = Path(__file__).resolve().parent
BUILD = Path(os.environ.get("STANCH_BUILD", BENCH.parent / "build"))
Result = dict[str, Any]


@dataclass(frozen=True)
class Contender:
    name: str
    prefix: tuple[str, ...]

    def leak(self, name: str, scale: float, settle: float = 0, inspect: bool = False, read_back: bool = True,
             patience: float | None = None) -> Result:
        """Runs one of the programs in leaks/."""
        command = self.leak_command(name, scale, f"SETTLE={settle}", f"READ_BACK={int(read_back)}",
                                    f"INSPECT={BUILD / 'stanch-inspect' if inspect else ''}")
        limit = [] if patience is None else ["timeout", str(patience)]
        return leak_result(subprocess.check_output([*limit, *command]))

    def leak_command(self, name: str, scale: float, *settings: str) -> list[str]:
        """`settings` are those of leaks/harness.py."""
        script = BENCH / "leaks" / f"{name.replace('-', '_')}.py"
        return ["env", f"WRAP={shlex.join(self.prefix)}", f"SCALE={scale}", *settings, sys.executable, "-B", str(script)]

    def micro(self, case: str) -> Result:
        return _last_json(subprocess.check_output([*self.prefix, BUILD / "bench/micro", case]))

    def scenario(self, name: str, *settings: str) -> Result:
        """Runs one of scenario.cpp. Its figures for memory are what it holds."""
        result: Result = {}
        command = [*self.prefix, "env", *settings, str(BUILD / "bench/scenario"), name]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as host:
            assert host.stdin and host.stdout
            for line in host.stdout:
                key, value = line.split()
                if key == "footprint":
                    result[value] = max(result.get(value, 0), memory_of(host.pid).held_kb)
                    print(file=host.stdin, flush=True)
                else:
                    result[key] = float(value)
        if host.returncode != 0:
            raise subprocess.CalledProcessError(host.returncode, command)
        return result


def _last_json(output: bytes) -> Result:
    result: Result = json.loads(output.splitlines()[-1])
    return result


def leak_result(output: bytes) -> Result:
    result = _last_json(output)
    if "peak_kb" in result:
        result["growth_mb"] = (result["peak_kb"] - result["start_kb"]) / 1024
        result["held_growth_mb"] = (result["held_peak_kb"] - result["held_start_kb"]) / 1024
        result["held_end_mb"] = (result["held_end_kb"] - result["held_start_kb"]) / 1024
    return result


def relay_leak(name: str, scale: float, contenders: Sequence[Contender]) -> list[Result]:
    """Times a leak at full speed. Its memory is not read meanwhile, which would slow it."""
    legs = relay([each.leak_command(name, scale, "RELAYED=1", "PACE=0", "INTERVAL=1e6", "READ_BACK=0") for each in contenders])
    results = [leak_result(leg.output) for leg in legs]
    return [result | {"seconds": leg.seconds(result["began"], result["ended"])} for leg, result in zip(legs, results)]


def relay_micro(case: str, contenders: Sequence[Contender]) -> list[Result]:
    legs = relay([[*each.prefix, str(BUILD / "bench/micro"), case] for each in contenders])
    results = [_last_json(leg.output) for leg in legs]
    return [result | {"ns": leg.seconds(result["began"], result["ended"]) * 1e9 / result["operations"]} for leg, result in zip(legs, results)]


def stanch(name: str, command: str, *flags: str) -> Contender:
    return Contender(name, (str(BUILD / "stanch"), command, *flags, "--"))


def preloaded(name: str, *settings: str) -> Contender:
    return Contender(name, ("env", f"LD_PRELOAD={BUILD / 'libstanch.so'}", *settings))


def as_nobody(name: str, contender: Contender) -> Contender:
    return Contender(name, ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", *contender.prefix))


# Debian's Redis links jemalloc, so glibc has to be preloaded like the others.
GLIBC = Contender("glibc", ("env", "LD_PRELOAD=libc.so.6"))
JEMALLOC = Contender("jemalloc", ("env", "LD_PRELOAD=libjemalloc.so.2"))
JEMALLOC_AGAIN = Contender("jemalloc again", JEMALLOC.prefix)  # How far its ratio is from 1 is the noise.
# PHP crashes under a preload of Debian's jemalloc, so its baseline is the one that is linked into Stanch.
PLAIN = preloaded("jemalloc, linked", "RUNTIME_MODE=off")

# A contender's name says every way in which it differs from the default options, as root.
STANCH = preloaded("stanch")
NOBODY = as_nobody("stanch, nobody", STANCH)
# For workloads that leak in seconds what a service leaks in days.
QUICK = preloaded("stanch, 250 ms", "RUNTIME_STALE_MS=250")
QUICK_NOBODY = as_nobody("stanch, 250 ms, nobody", QUICK)


def baseline_of(leak: str) -> Contender:
    return PLAIN if leak.startswith("php") else JEMALLOC
