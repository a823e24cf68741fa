"""Who survives a memory limit, under a real cgroup in the virtual machine. The options are the defaults."""
import subprocess
from collections.abc import Iterator

from contenders import BENCH
from rows import Plan, Row

LEAK = 'WRAP="$wrap" SCALE=2 READ_BACK=0 INTERVAL=30 python3 -B bench/leaks/{}.py'
WORKLOADS = {"drip 4000 80 1": '$wrap "$STANCH_BUILD/bench/drip" 4000 80 1',
             "600 MB at full speed": '$wrap "$STANCH_BUILD/tests/steady" 600',
             **{name: LEAK.format(name.replace("-", "_")) for name in ("jq-ltrimstr", "sqlite-unfinalized", "redis-stream")}}
CONTENDERS = {"stanch": "$with_stanch", "stanch, nobody": "$as_nobody $with_stanch"}
WORKING_SET = """
$(limited free max) $wrap "$STANCH_BUILD/bench/drip" 1000 200 1 >/dev/null 2>&1 &
sleep 110; working_set free; sleep 85; working_set free; wait $!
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
