import json
import os
import pty
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import unittest
from pathlib import Path

from support import BUILD, STANCH, ProgramTest, as_user, needs_root

SOURCE = Path(__file__).resolve().parents[1] / "fixtures/service.cpp"
sys.path.insert(0, str(SOURCE.parents[2] / "bench/leaks"))
from footprint import memory_of  # noqa: E402

LEAK_LINE = 1 + [line.endswith("// The leak.") for line in SOURCE.read_text().splitlines()].index(True)
MIB = 1 << 20


def major_faults(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[9])


class Inspecting(ProgramTest):
    def serve(self, *flags, program=BUILD / "tests/service", prefix=()):
        """Returns the process and the id of the service itself."""
        process = self.start(program, wrap=[*prefix, *STANCH[:2], "--stale-ms=20", "--log=off", *flags, "--"],
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enterContext(process.stdin)
        self.assertRegex(self.enterContext(process.stdout).readline(), b"^ready")
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        return process, int(children[0]) if children else process.pid

    def saved_report(self, program=BUILD / "tests/service"):
        process, pid = self.serve("--report=report-%p.json", program=program)
        process.stdin.close()
        self.assertEqual(process.wait(30), 0)
        return self.dir / f"report-{pid}.json"


class Views(Inspecting):
    def test_sites_names_the_line_that_leaks(self):
        _, pid = self.serve()
        leak, sessions = self.json("sites", pid)["sites"][:2]
        self.assertEqual((leak["policy"], leak["object_size"]), ("age-segregated", 1024))
        self.assertAlmostEqual(leak["live_bytes"] / MIB, 96, delta=3)
        self.assertGreater(leak["growth_bytes_per_hour"], sessions["growth_bytes_per_hour"])
        self.assertGreater(sessions["merged_bytes"], 0.7 * MIB)
        self.assertEqual((leak["is_fragmented"], sessions["is_fragmented"]), (False, True))
        self.assertEqual(self.inspect("sites", pid).count("This growth is fragmentation"), 1)
        top = leak["stack"][0]
        self.assertEqual((top["function"], Path(top["file"]).name, top["line"], top["inlined"]),
                         ("shop::Basket::add_item(unsigned long)", "service.cpp", LEAK_LINE, True))
        self.assertIn("main", [frame["function"] for frame in leak["stack"][7:]])
        self.assertRegex(self.inspect("sites", pid), rf"add_item\(unsigned long\) +\S*service.cpp:{LEAK_LINE}")

    def test_a_stripped_program_shows_offsets_until_its_debug_file_is_there(self):
        subprocess.run(f"objcopy --only-keep-debug {BUILD}/tests/service service.debug && "
                       f"objcopy --strip-all --add-gnu-debuglink=service.debug {BUILD}/tests/service service && "
                       "mv service.debug elsewhere", shell=True, check=True, cwd=self.dir)
        report = self.saved_report(self.dir / "service")
        build_id = re.search(r"Build ID: (\w+)", subprocess.getoutput(f"readelf -n {self.dir}/service"))[1]
        self.assertRegex(self.inspect("sites", report), rf"(?s)\n +service\+0x[0-9a-f]+\n.*build id {build_id}")
        (self.dir / "elsewhere").rename(self.dir / "service.debug")
        self.assertIn(f"service.cpp:{LEAK_LINE}", self.inspect("sites", report))
        shutil.copy(BUILD / "tests/leaker", self.dir / "service")
        self.assertIsNone(self.json("sites", report)["sites"][0]["stack"][0]["function"])

    def test_status_agrees_with_the_footprint_and_asking_reads_nothing_back(self):
        _, pid = self.serve("--spill-limit=1G")
        self.eventually(lambda: memory_of(pid).held_kb < 12 << 10, "the leak never left RAM")
        time.sleep(0.5)  # For the last spans to be merged, which reads them.
        faults = major_faults(pid)
        for view in ("sites", "pages", "status"):
            self.inspect(view, pid)
        status = self.json("status", pid)
        self.assertLess(major_faults(pid), faults + 20)  # Of 24,000 spilled pages.
        self.assertAlmostEqual(status["footprint_bytes"] / 1024 / memory_of(pid).held_kb, 1, delta=0.1)
        self.assertAlmostEqual((status["footprint_bytes"] + status["saved_bytes"]) / MIB, 113, delta=11)
        self.assertEqual(status["disk_limit_bytes"], 1 << 30)
        self.assertRegex(self.inspect("status", pid), r"disk +9\d\.\d MiB of 1.0 GiB in /var/tmp")

    def test_pages_shows_spans_and_shared_frames(self):
        _, pid = self.serve()
        pages = self.json("pages", pid)
        merged = [span for span in pages["spans"] if span["state"] == "merged"]
        self.assertTrue(merged and all(span["object_size"] == 256 and span["occupancy"] < 0.1 for span in merged))
        # The kernel must agree that the pages of a frame are one page of one file.
        mappings = [line.split() for line in Path(f"/proc/{pid}/maps").read_text().splitlines()]
        fullest = max(pages["frames"], key=lambda frame: len(frame["pages"]))["pages"]
        places = {(line[4], int(line[2], 16) + int(page, 16) - begin) for page in fullest for line in mappings
                  for begin, end in [[int(bound, 16) for bound in line[0].split("-")]] if begin <= int(page, 16) < end}
        self.assertGreater(len(fullest), 4)
        self.assertEqual(len(places), 1)
        text = self.inspect("pages", pid)
        self.assertRegex(text, r"merged pages share \d+ frames")
        self.assertNotIn("\x1b", text)

    def test_pages_is_coloured_in_a_terminal_and_short_at_a_million_pages(self):
        path = self.saved_report()
        report = json.loads(path.read_text())
        report["spans"] = [report["spans"][index % len(report["spans"])] | {"address": index << 21} for index in range(20_000)]
        self.assertGreater(sum(span["pages"] for span in report["spans"]), 1_000_000)
        path.write_text(json.dumps(report))
        lines = self.inspect("pages", path).splitlines()
        self.assertLess(len(lines), 80)
        self.assertLessEqual(max(map(len, lines)), 100)
        screen, terminal = pty.openpty()
        self.start(BUILD / "stanch-inspect", "pages", path, wrap=["env", "-u", "NO_COLOR", "TERM=xterm"], stdout=terminal)
        os.close(terminal)
        with open(screen, "rb") as shown:
            self.assertIn(b"\x1b[30;44m.", shown.read(2000))

    def test_watch_goes_on_until_the_process_ends(self):
        process, pid = self.serve()
        watcher = self.start(BUILD / "stanch-inspect", "status", pid, "--watch", "--json", "--interval", 0.05, wrap=[],
                             stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        first, second = (json.loads(self.enterContext(watcher.stdout).readline()) for _ in range(2))
        self.assertGreater(second["uptime_ms"], first["uptime_ms"])
        process.kill()
        watcher.stdout.read()
        self.assertEqual(watcher.wait(30), 0)

    def test_odd_names_stay_text(self):
        program = os.fsdecode(bytes(self.dir) + b'/\x1b[2J"%41\xff\n\xc3\xa9')
        shutil.copy(BUILD / "tests/service", program)
        report = self.saved_report(program)
        self.assertIn('\\x1b[2J"%41\\xff', self.inspect("sites", report))
        self.assertNotIn("\x1b", self.inspect("sites", report))
        self.assertTrue(self.json("sites", report)["sites"][0]["stack"][0]["module"].endswith('\x1b[2J"%41\ufffd\n\xe9'))


class Sources(Inspecting):
    def test_a_process_that_is_gone_not_under_stanch_or_not_leaking(self):
        gone = subprocess.Popen(["true"])
        gone.wait()
        self.assertIn("there is no process", self.inspect("status", gone.pid, status=1))
        self.assertIn("not running under Stanch", self.inspect("sites", os.getpid(), status=1))
        quiet = self.start("sleep", 60)
        self.eventually(lambda: "libstanch" in Path(f"/proc/{quiet.pid}/maps").read_text(), "it never started")
        self.assertIn("nothing has grown", self.inspect("pages", quiet.pid))
        self.assertFalse(self.json("status", quiet.pid)["watching"])

    def test_a_killed_service_leaves_a_report_that_its_shell_does_not_replace(self):
        script = self.dir / "script"
        script.write_text(f"#!/bin/bash\n{BUILD}/tests/service\nexit\n")
        script.chmod(0o755)
        process, pid = self.serve("--report=report", program=script)
        report = self.dir / "report"
        self.eventually(lambda: report.exists() and self.json("status", report)["saved_bytes"] > 80 * MIB, "no report")
        subprocess.run([*STANCH[:2], f"--report={report}", "true"], check=True)
        os.kill(pid, signal.SIGKILL)
        process.wait(30)
        self.assertEqual(self.json("status", report)["pid"], pid)
        self.assertEqual(report.stat().st_mode & 0o777, 0o600)

    def test_a_report_that_cannot_be_saved_is_said_once(self):
        result = subprocess.run([*STANCH[:2], "--report=/no/such/place", "true"], capture_output=True, text=True, check=True)
        self.assertRegex(result.stderr, r'^stanch: cannot save the report to "/no/such/place": No such file or directory\n$')

    def test_a_file_that_is_too_large_is_refused_by_name_within_two_gigabytes(self):
        for name, size in ("huge", 20 << 30), ("large", 1900 << 20):
            with open(self.dir / name, "wb") as file:
                file.truncate(size)
        (self.dir / "wide").write_text('{"format":"stanch-report","version":1,"x":[' + "{}," * 5_000_000 + "{}]}")
        for view, name, words in [("status", "huge", "is too large"), ("graph", "huge", "is too large"), ("why", "huge", "is too large"),
                                  ("graph", "large", "is not a Stanch trace"), ("status", "wide", "is too large")]:
            self.assertIn(f'"{name}" {words}', self.inspect(view, name, prefix=["prlimit", "--as=2000000000"], status=1))

    def test_a_damaged_report_gets_a_clear_message(self):
        path = self.saved_report()
        whole = path.read_bytes()
        for damaged, message in [(b"", "is empty"), (whole[:-50], "cut short"), (b"\x7fELF", "not a Stanch report"),
                                 (whole.replace(b'"version":1', b'"version":9'), "version 9"),
                                 (whole.replace(b'"pages":', b'"pages":-', 1), '"pages" is out of range'),
                                 (whole.replace(b'"modules"', b'"nodules"'), '"modules" is missing')]:
            path.write_bytes(damaged)
            self.assertIn(message, self.inspect("pages", path, status=1))
        self.assertIn("No such file", self.inspect("pages", "absent", status=1))
        self.assertIn("Is a directory", self.inspect("pages", ".", status=1))

        dice = random.Random(1)
        numbers = list(re.finditer(rb"(?<=:)\d+", whole))
        for _ in range(60):
            number = dice.choice(numbers[:80] if dice.random() < 0.5 else numbers)
            value = dice.choice([b"0", b"-1", b"1e999", b"140737488355328", b"18446744073709551615", b"[]", b"null"])
            path.write_bytes(whole[:number.start()] + value + whole[number.end():])
            result = subprocess.run([BUILD / "stanch-inspect", dice.choice(["status", "sites", "pages"]), path],
                                    capture_output=True, text=True)
            self.assertTrue(result.returncode == 0 or re.search("damaged|version", result.stderr), result.stderr)


class Channel(Inspecting):
    def test_rude_clients_do_not_stall_it(self):
        process, pid = self.serve()
        name = "\0" + re.search(rf"@(stanch\.{pid}\.\d+)", Path("/proc/net/unix").read_text())[1]
        for index in range(50):
            client = self.enterContext(socket.socket(socket.AF_UNIX))
            client.connect(name)
            client.setblocking(False)
            try:
                client.send(random.randbytes(index * 10_000))
            except OSError:
                pass  # It had been answered and closed already.
        self.assertTrue(self.json("status", pid)["watching"])
        process.stdin.close()
        self.assertEqual(process.wait(30), 0)

    @needs_root
    def test_only_its_own_user_and_root_are_answered(self):
        _, pid = self.serve(prefix=as_user(65534))
        self.assertTrue(self.json("status", pid)["watching"])
        self.assertTrue(self.json("status", pid, prefix=as_user(65534))["watching"])
        self.assertIn("answers only its own user and root", self.inspect("status", pid, prefix=as_user(65533), status=1))

    @needs_root
    def test_in_other_namespaces(self):
        _, pid = self.serve(prefix=["unshare", "--mount", "--pid", "--net", "--fork", "--mount-proc"])
        self.assertEqual(self.json("sites", pid)["sites"][0]["stack"][0]["line"], LEAK_LINE)

        # In this user namespace the service is "nobody", and so is every outsider.
        _, pid = self.serve(prefix=[*as_user(65533), "unshare", "--map-user=65534", "--map-group=65534"])
        self.assertIn("answers only", self.inspect("status", pid, prefix=as_user(65532), status=1))

        _, pid = self.serve(prefix=[*as_user(65533), "unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc"])
        self.assertTrue(self.json("status", pid)["watching"])
        self.assertTrue(self.json("status", pid, prefix=as_user(65533))["watching"])
        self.inspect("status", pid, prefix=as_user(65532), status=1)


if __name__ == "__main__":
    unittest.main()
