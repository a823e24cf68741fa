"""supervised.py gunicorn|node SECONDS: runs a leaking service under its usual supervisor, with RUNTIME_RESTART=TERM.
supervised.py forecast node|held: compares the forecast at five minutes with the time at which the kernel kills a leak.

It is for the virtual machine, under WRAP as in healthy.py, and prints one line of JSON.
"""
import json
import os
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

WRAP = shlex.split(os.environ["WRAP"])
BUILD = os.environ["STANCH_BUILD"]
WORK = Path("/var/tmp/supervised")
APPLICATION = """
kept = []
def application(environment, start_response):
    kept.extend(bytes([number]) * 5000 for number in range(100))
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
"""


def node_script(kilobytes_a_second: int) -> str:
    return f"""const kept = [];
        process.on('SIGTERM', () => setTimeout(() => process.exit(0), 3000));
        setInterval(() => {{ for (let i = 0; i < {kilobytes_a_second}; i++) kept.push(new Array(126).fill(i)); }}, 1000);"""


def restarts() -> int:
    return (WORK / "log").read_text().count("as RUNTIME_RESTART asks") if (WORK / "log").exists() else 0


def gunicorn(seconds: int) -> dict[str, float]:
    """Its four workers leak 1 MB a second between them, and may put 64 MB on the disk."""
    (WORK / "shop.py").write_text(APPLICATION)
    settings = ["RUNTIME_RESTART=TERM", "RUNTIME_SPILL_DIR_LIMIT=64M", f"RUNTIME_SPILL_DIR={WORK}", f"RUNTIME_LOG={WORK}/log"]
    server = subprocess.Popen([*WRAP, "env", *settings, "gunicorn", "-w4", f"-bunix:{WORK}/socket", "--log-level=error", "shop"], cwd=WORK)
    time.sleep(5)
    failed = 0
    for _ in range(2 * seconds):
        with socket.socket(socket.AF_UNIX) as client:
            try:
                client.connect(f"{WORK}/socket")
                client.sendall(b"GET / HTTP/1.0\r\n\r\n")
                failed += not client.makefile("rb").read().endswith(b"ok")
            except OSError:
                failed += 1
        time.sleep(0.5)
    server.terminate()
    server.wait()
    return {"failed": failed, "restarts": restarts()}


def node(seconds: int) -> dict[str, float]:
    """It leaks 1 MB a second in V8's heap, and takes three seconds to drain. systemd sets its limit."""
    (WORK / "leak.js").write_text(node_script(1000))
    (WORK / "leak.service").write_text(f"""[Unit]\nDefaultDependencies=no\n[Service]
        ExecStart={shlex.join(WRAP[1:])} node {WORK}/leak.js
        ExecStopPost=/bin/sh -c 'echo $$SERVICE_RESULT >>{WORK}/ends'
        Environment=RUNTIME_RESTART=TERM RUNTIME_LOG={WORK}/log
        MemoryMax=192M\nMemorySwapMax=0\nRestart=always\nStandardOutput=null""")
    systemd = subprocess.Popen(["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "/lib/systemd/systemd", "--unit=leak.service", "--show-status=no"],
                               env=os.environ | {"container": "trial", "SYSTEMD_LOG_LEVEL": "warning", "SYSTEMD_UNIT_PATH": str(WORK)}, stdout=sys.stderr)
    time.sleep(seconds)
    systemd.kill()
    ends = (WORK / "ends").read_text().split()
    return {"failed": len(ends) - ends.count("success"), "restarts": restarts()}


def forecast(kind: str) -> None:
    command = ["node", "-e", node_script(400)] if kind == "node" else ["env", "RUNTIME_SPILL_LIMIT=160M", f"{BUILD}/bench/server", "plain", "1000", "2000"]
    with subprocess.Popen([*WRAP, *command], stderr=subprocess.DEVNULL) as service:
        time.sleep(300)
        began = time.monotonic()
        verdict = json.loads(subprocess.check_output([f"{BUILD}/stanch-inspect", "health", "--json", str(service.pid)]))["verdict"]
    print(json.dumps({"forecast": verdict["seconds_until_memory_limit"] or 0, "lasted": time.monotonic() - began}))


subprocess.run(["rm", "-rf", WORK], check=True)
WORK.mkdir()
WORK.chmod(0o777)
if sys.argv[1] == "forecast":
    forecast(sys.argv[2])
else:
    print(json.dumps({"gunicorn": gunicorn, "node": node}[sys.argv[1]](int(sys.argv[2]))))
