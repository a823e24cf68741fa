"""Runs stock programs under the runtime. STANCH_BUILD names the build directory; RUNTIME_UFFD chooses the route."""
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

BUILD = Path(os.environ.get("STANCH_BUILD", Path(__file__).resolve().parents[2] / "build"))
STANCH = [str(BUILD / "stanch"), "run", "--stale-ms=5", "--"]
FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
needs_userfaultfd = unittest.skipUnless(
    subprocess.run([BUILD / "stanch", "doctor"], capture_output=True, text=True).stdout.count("userfaultfd      yes"),
    "this needs userfaultfd")
needs_root = unittest.skipUnless(os.geteuid() == 0, "this needs root")


def as_user(user):
    return ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]


# For other projects' tests, which as root would set the clock or the machine's limits. The one capability grants userfaultfd.
ISOLATED = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--net", "--ipc", "sh", "-c", 'busybox ip link set lo up && "$@"', "-",
            "prlimit", "--nproc=2048", *as_user(65534), "--inh-caps=+sys_ptrace", "--ambient-caps=+sys_ptrace"]


def family(pid):
    """The process and its descendants, less the monitors."""
    try:
        if Path(f"/proc/{pid}/comm").read_text() == "stanch-monitor\n":
            return []
        children = [int(child) for task in Path(f"/proc/{pid}/task").iterdir()
                    for child in (task / "children").read_text().split()]
    except OSError:
        return []
    return [pid] + [member for child in children for member in family(child)]


def spilled_bytes(pid):
    """How much of the process has been written to segments."""
    status = subprocess.run([BUILD / "stanch-inspect", "status", "--json", str(pid)], capture_output=True, text=True)
    return json.loads(status.stdout)["counters"].get("spilled_bytes", 0) if status.returncode == 0 else 0


class ProgramTest(unittest.TestCase):
    def setUp(self):
        self.dir = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.dir.chmod(0o777)  # Servers drop root.

    def eventually(self, condition, what):
        deadline = time.monotonic() + 40
        while not (result := condition()):
            self.assertLess(time.monotonic(), deadline, what)
            time.sleep(0.01)
        return result

    def start(self, *command, wrap=STANCH, **options):
        process = subprocess.Popen([*wrap, *map(str, command)], cwd=self.dir, process_group=0, **options)

        def stop():
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self.addCleanup(stop)
        return process

    def run_to_end(self, *command, status=0, input="", **settings):
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace", cwd=self.dir, input=input,
                                timeout=100, env=os.environ | {name: str(value) for name, value in settings.items()})
        if status is not None:
            self.assertEqual(result.returncode, status, result.stdout[-2000:] + result.stderr[-4000:])
        return result

    def stanch(self, *arguments, **options):
        return self.run_to_end(BUILD / "stanch", *arguments, **options)

    def inspect(self, *arguments, prefix=(), status=0):
        result = subprocess.run([*prefix, BUILD / "stanch-inspect", *map(str, arguments)], capture_output=True, text=True,
                                cwd=self.dir, timeout=60)
        self.assertEqual(result.returncode, status, result.stderr)
        return result.stderr if status else result.stdout

    def json(self, *arguments, **options):
        return json.loads(self.inspect(*arguments, "--json", **options))

    def compile(self, source, *flags, compiler="gcc"):
        """Builds a fixture that must be built in several ways, or that is faulty on purpose."""
        program = self.dir / "".join([Path(source).stem, compiler, *(flag for flag in flags if "/" not in flag)])
        if not program.exists():
            subprocess.run([compiler, "-g", "-w", "-pthread", f"-I{FIXTURES.parents[1]}", FIXTURES / source, *flags, "-o", program], check=True)
        return program

    def output(self, *command, wrap=STANCH):
        """Runs the command to its end. Under the runtime, some of its heap must be seen on disk before its input ends."""
        with tempfile.TemporaryFile() as output:
            process = self.start(*command, wrap=wrap, stdin=subprocess.PIPE, stdout=output)
            with process.stdin:
                self.eventually(lambda: not wrap or any(map(spilled_bytes, family(process.pid))), "nothing was spilled")
            self.assertEqual(process.wait(200), 0)
            output.seek(0)
            return output.read()

    def assert_same_output(self, *command):
        expected = self.output(*command, wrap=[])
        self.assertTrue(expected)
        self.assertEqual(self.output(*command), expected)

    def connect(self, name):
        def attempt():
            client = socket.socket(socket.AF_UNIX)
            if client.connect_ex(str(self.dir / name)) == 0:
                client.settimeout(60)
                return self.enterContext(self.enterContext(client).makefile("rwb"))
            return client.close()
        return self.eventually(attempt, "the server never listened")
