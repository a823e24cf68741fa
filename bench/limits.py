"""Who survives a memory limit, under a real cgroup in the virtual machine. The options are the defaults."""
import json
import subprocess
from collections.abc import Iterator

from contenders import BENCH, Result
from rows import AnswersDiffer, Plan, Row

LEAK = 'WRAP="$wrap" SCALE=2 READ_BACK=0 INTERVAL=30 python3 -B bench/leaks/{}.py'
WORKLOADS = {"drip 4000 80 1": '$wrap "$STANCH_BUILD/bench/drip" 4000 80 1',
             "600 MB at full speed": '$wrap "$STANCH_BUILD/tests/steady" 600',
             **{name: LEAK.format(name.replace("-", "_")) for name in ("jq-ltrimstr", "sqlite-unfinalized", "redis-stream")}}
CONTENDERS = {"stanch": "$with_stanch", "stanch, nobody": "$as_nobody $with_stanch"}
WORKING_SET = """
$(limited free max) $wrap "$STANCH_BUILD/bench/drip" 1000 200 1 >/dev/null 2>&1 &
sleep 110; working_set free; sleep 85; working_set free; wait $!
"""
SWAP_LIMIT = "48M"
SWAP_PATIENCE = 400  # Seconds.
SWAP_SCALES = {"mingled-sessions": 0.5, "sqlite-unfinalized": 0.25, "lua-sessions": 0.25}  # Each needs about twice the limit.
JEMALLOC = "$as_nobody env LD_PRELOAD=libjemalloc.so.2"
# What to do first, and the prefix. They share a machine, in this order.
REMEDIES = {"no swap": (":", JEMALLOC), "stanch, nobody": (":", "$as_nobody $with_stanch"),
            "swap": ("mkswap -q /dev/vdb && swapon /dev/vdb", JEMALLOC), "zswap": ("echo 1 >/sys/module/zswap/parameters/enabled", JEMALLOC)}
# Prints the workload's result, and then its cgroup's and the disks' counts.
TRIAL = """
sectors() {{ cat /sys/block/vd[ab]/stat | awk '{{read += $3; written += $7}} END {{print read, written}}'; }}
{prepare}; sync; before=$(sectors)
WRAP="$(limited {group} {limit}) {prefix}" SCALE={scale} INTERVAL=1e6 timeout {patience} python3 -B bench/leaks/{script}.py 2>/dev/null || echo {{}}
cd /sys/fs/cgroup/{group}
echo $before $(sectors) $(awk '/^(oom_kill|pgmajfault) / {{print $2}}' memory.events memory.stat) $(awk '/^zswpout / {{print $2}}' /proc/vmstat)
cd - >/dev/null
"""


def in_vm(script: str) -> str:
    return subprocess.run(["env", "VM_SECONDS=3000", BENCH.parent / "tools/vm"], input=script, check=True, stdout=subprocess.PIPE,
                          text=True).stdout


def limits(plan: Plan) -> Iterator[Row]:
    for contender, prefix in CONTENDERS.items():
        for name, command in WORKLOADS.items():
            if plan.only in name:
                status = in_vm(f'wrap="$(limited small 128M) {prefix}"\n{command} >/dev/null 2>&1\necho $?').strip()
                yield Row(name, contender, "survives 128 MB", status == "0", at_least=1)
        if plan.only in "working-set":
            early, late = map(int, in_vm(f'wrap="{prefix}"{WORKING_SET}').split())
            yield Row("working-set", contender, "MiB after 110 s", early)
            yield Row("working-set", contender, "growth in 85 s more, to the leak", late - early, (late - early) / 83, 0.10)


def try_remedies(name: str) -> dict[str, Result]:
    lines = in_vm("".join(
        TRIAL.format(prepare=prepare, prefix=prefix, group=f"trial{at}", limit=SWAP_LIMIT, scale=SWAP_SCALES[name], patience=SWAP_PATIENCE,
                     script=name.replace("-", "_")) for at, (prepare, prefix) in enumerate(REMEDIES.values()))).splitlines()
    results = {}
    for remedy, answer, counts in zip(REMEDIES, lines[::2], lines[1::2], strict=True):
        read_before, written_before, read, written, kills, faults, compressed = map(int, counts.split())
        results[remedy] = json.loads(answer) | {"kills": kills, "counts": {
            "major faults": faults, "MB written": (written - written_before) / 2048, "MB read": (read - read_before) / 2048,
            "MB compressed": compressed / 256}}
    return results


def swap(plan: Plan) -> Iterator[Row]:
    """Stanch with no swap, beside jemalloc without swap, with it, and with zswap in front of it."""
    for name in (each for each in SWAP_SCALES if plan.only in each):
        results = try_remedies(name)
        if len({result["digest"] for result in results.values() if "digest" in result}) > 1:
            raise AnswersDiffer(name)
        for remedy, result in results.items():
            is_killed, has_finished = result["kills"] != 0, "seconds" in result
            if is_killed or has_finished:
                yield Row(name, remedy, f"survives {SWAP_LIMIT}", not is_killed, at_least=1 if remedy.startswith("stanch") else None)
            else:
                yield Row(name, remedy, "unfinished after, seconds", SWAP_PATIENCE)
            if has_finished:
                yield from (Row(name, remedy, measure, count) for measure, count in result["counts"].items())
                with_swap = results["swap"].get("seconds")
                yield Row(name, remedy, "seconds, to those with swap", result["seconds"], with_swap and result["seconds"] / with_swap,
                          1.5 if with_swap and remedy.startswith("stanch") else None)
