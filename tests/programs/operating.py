"""What an operator sees of a service, and the restart that replaces a timer."""
import json
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

from support import BUILD, FIXTURES, STANCH, ProgramTest, family, needs_root

MIB = 1 << 20
RECIPES = FIXTURES.parents[1] / "recipes"


class Operating(ProgramTest):
    def pool(self, *flags, workers=1, kind="leak", rate=8, prefix=()):
        """A master that forks workers, each of which keeps `rate` MiB a second. Returns the master and the workers' ids."""
        self.log = self.dir / "log"
        self.log.write_text("")
        master = self.start(self.compile("workers.c"), kind, workers, rate, stdout=subprocess.PIPE, text=True,
                            wrap=[*prefix, *STANCH[:2], "--stale-ms=100", f"--log={self.log}", *flags, "--"])
        self.enterContext(master.stdout)
        return master, [int(master.stdout.readline()) for _ in range(workers)]

    def health(self, pid):
        result = self.run_to_end(BUILD / "stanch-inspect", "health", "--json", pid, status=None)
        return json.loads(result.stdout) | {"status": result.returncode}

    def await_verdict(self, pid, condition):
        def look():
            health = self.health(pid)
            return health if health["verdict"] and condition(health["verdict"]) else None
        return self.eventually(look, "the verdict never came")


class Service(Operating):
    def test_the_master_speaks_for_its_workers_and_one_leak_is_one_row(self):
        master, workers = self.pool(f"--spill-dir={self.dir}", "--spill-dir-limit=2G", "--report=report-%p", workers=3, rate=4)
        self.await_verdict(workers[0], lambda verdict: verdict["growth_bytes_per_hour"] and verdict["seconds_until_disk_limit"])
        time.sleep(2)
        health = self.health(master.pid)
        self.assertEqual((health["status"], health["verdict"]["state"], len(health["processes"])), (0, "holding", 4))
        # One worker alone would fill the disk in over 400 s.
        self.assertAlmostEqual(health["verdict"]["seconds_until_disk_limit"], 160, delta=60)
        self.assertRegex(self.stanch("health", master.pid).stdout, "^holding a leak of .* the disk has room for")
        self.assertRegex(self.stanch("doctor", master.pid).stdout, "\nholding a leak")
        self.assertRegex(self.inspect("status", master.pid), "and 3 other processes.*\nholding a leak")
        self.assertIn("nothing has grown", self.inspect("status", "--alone", master.pid))
        self.assertIn('class="verdict holding">holding a leak', self.inspect("report", master.pid))

        alone = [self.json("sites", worker)["groups"][0] for worker in workers]
        together = self.json("sites", master.pid)["groups"]
        self.assertEqual({group["key"] for group in alone}, {together[0]["key"]})
        self.assertGreaterEqual(together[0]["live_bytes"], 0.9 * sum(group["live_bytes"] for group in alone))
        self.assertEqual(["keep" in group["place"] for group in together].count(True), 1)
        self.inspect("pprof", master.pid, "-o", "heap")
        self.assertRegex(self.run_to_end("go", "tool", "pprof", "-top", "heap").stdout, r"cum%\n.* keep\n")

        # The key outlives a restart, and only the workers have reports.
        os.killpg(master.pid, signal.SIGTERM)
        master.wait(30)
        reports = sorted(self.dir.glob("report-*[0-9]"))
        self.assertEqual({path.name for path in reports}, {f"report-{worker}" for worker in workers})
        self.assertEqual(self.json("sites", *reports)["groups"][0]["key"], together[0]["key"])
        _, (worker,) = self.pool()
        self.assertEqual(self.eventually(lambda: self.json("sites", worker)["groups"], "no site")[0]["key"], together[0]["key"])

    def test_observing_names_the_leak_and_moves_nothing(self):
        _, (worker,) = self.pool("--mode=observe", f"--spill-dir={self.dir}")
        health = self.await_verdict(worker, lambda verdict: verdict["state"] == "not-holding")
        self.assertRegex(health["verdict"]["text"], r"only observing\. Holding would save about .* Set RUNTIME_MODE=hold")
        # Stale spans are watched again from time to time, which must not take them out of the estimate.
        for _ in range(100):
            status = self.json("status", worker)
            self.assertGreater(status["could_save_bytes"], 0.9 * status["verdict"]["held_bytes"])
        self.assertGreater(status["could_save_bytes"], 0.7 * status["live_bytes"])
        for counter in ("disk_bytes", "shared_bytes", "merges", "parkings", "pauses", "swaps_in_malloc"):
            self.assertEqual(status["counters"][counter], 0, counter)
        self.assertNotIn("(deleted)", Path(f"/proc/{worker}/maps").read_text())
        self.assertRegex(self.inspect("sites", worker), "which RUNTIME_MODE=hold would keep out of RAM.\n +keep ")

    def test_a_table_built_at_start_up_is_not_growing(self):
        _, (worker,) = self.pool(kind="table")
        self.await_verdict(worker, lambda verdict: verdict["growth_bytes_per_hour"])
        growth = {group["place"].split()[0]: group["growth_bytes_per_hour"] for group in self.json("sites", worker)["groups"]}
        self.assertEqual(growth["build_table"], 0)
        self.assertGreater(growth["keep"], 0)

    def test_a_process_has_metrics_from_its_start_and_the_dashboard_uses_them(self):
        quiet = self.start("sleep", 60)
        self.eventually(lambda: "libstanch" in Path(f"/proc/{quiet.pid}/maps").read_text(), "it never started")
        metrics = self.inspect("metrics", quiet.pid)
        for series in (r"dropped_writes_total{.*} 0", r"memory_limit_eta_seconds{.*} \+Inf", r'verdict{.*state="fine"} 1', r"memory_limit_bytes{.*} \d"):
            self.assertRegex(metrics, f"\nstanch_{series}")
        self.assertEqual(self.inspect("health", quiet.pid), "fine: nothing keeps growing.\n")
        panels = json.loads((RECIPES / "grafana/stanch.json").read_text())["panels"]
        queries = [target["expr"].replace("$command", ".*") for panel in panels for target in panel["targets"]]
        for name in set(re.findall(r"stanch_(?!site_)\w+", " ".join(queries))):
            self.assertIn(f"\n{name}{{", metrics)
        rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
        (self.dir / "queries.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
        self.run_to_end("promtool", "check", "rules", "queries.yml")

    @needs_root
    def test_a_message_goes_to_syslog_if_there_is_no_standard_error(self):
        syslog = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        syslog.bind(str(self.dir / "log"))
        syslog.settimeout(30)
        own_dev = ["unshare", "-m", "sh", "-c", 'mount --bind "$PWD" /dev && exec "$@"', "-"]
        process = self.start(self.compile("workers.c"), "leak", 1, 8, wrap=[*own_dev, *STANCH[:2], "--stale-ms=20", "--spill-dir=/absent", "--"],
                             stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.assertRegex(syslog.recv(1000), rb'^<28>stanch\[\d+\]: cannot spill to "/absent"')
        self.assertRegex(self.inspect("status", process.pid), r'Messages:\n  pid \d+: cannot spill to "/absent"')


@needs_root
class Restarts(Operating):
    def pool(self, *flags, **options):
        """A stated limit would count the whole container, with the tests that run beside this one, so its cgroup is hidden."""
        return super().pool(*flags, **options, prefix=["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /sys/fs/cgroup && exec "$@"', "-"])

    def test_a_full_disk_is_said_and_then_the_worker_is_signalled_once_with_its_report_saved(self):
        master, (worker,) = self.pool("--spill-limit=16M", "--memory-limit=128M", "--restart=USR1", "--report=report-%p")
        health = self.await_verdict(master.pid, lambda verdict: verdict["state"] == "not-holding")
        self.assertEqual((health["status"], health["verdict"]["cause"]), (0, "disk-limit"))
        self.assertEqual(master.stdout.readline(), f"{worker} was signalled\n")
        saved = self.json("status", f"report-{worker}")
        self.assertTrue(saved["verdict"]["needs_restart"])
        # With pages on the disk, it is given up to a quarter of its life to drain.
        self.assertAlmostEqual(saved["footprint_bytes"] / MIB, 96, delta=8)
        self.assertEqual(self.health(master.pid)["status"], 4)
        time.sleep(1)  # It ignores the signal, and goes on growing.
        self.assertEqual(self.log.read_text().count("as RUNTIME_RESTART asks"), 1)
        self.assertRegex(self.log.read_text(), r"the disk limit is reached\. It will reach its memory limit in \d+ s")

    def test_a_leak_that_is_held_is_never_signalled(self):
        master, _ = self.pool("--memory-limit=48M", "--restart=KILL", rate=16)
        self.await_verdict(master.pid, lambda verdict: verdict["held_bytes"] > 150 * MIB)
        self.assertEqual((self.health(master.pid)["status"], len(family(master.pid)), self.log.read_text()), (0, 2, ""))
