import re
import signal
import subprocess

from support import BUILD, ProgramTest, spilled_bytes

EXPECTED = {"definitely lost": (123, 3), "indirectly lost": (56, 3), "possibly lost": (300, 1)}


def summary(text):
    return {kind: (int(size), int(blocks)) for kind, size, blocks in re.findall(r"(\w+ lost|suppressed): (\d+) bytes in (\d+) blocks", text)}


class Scanning(ProgramTest):
    def serve(self, program, *wrap):
        process = self.start(self.compile(program), wrap=[BUILD / "stanch", *wrap], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.enterContext(process.stdin)
        self.assertEqual(self.enterContext(process.stdout).readline(), b"ready\n")
        return process


class AtExit(Scanning):
    def test_each_kind_of_block_is_told_apart(self):
        for flags in ["-O0"], ["-O2", "-fno-builtin"]:
            errors = self.stanch("check", self.compile("lost.c", *flags)).stderr
            self.assertEqual(summary(errors), EXPECTED | {"suppressed": (0, 0)}, errors)
            self.assertRegex(errors, r"100 bytes in 1 blocks are definitely lost\n.* at lose_a_list \(.*lost.c:20\)\n.* by main ")
            self.assertGreater(int(re.search(r"still reachable: (\d+) bytes", errors)[1]), 24000)

    def test_the_exit_status_fails_only_on_a_finding(self):
        program = self.compile("lost.c")
        self.assertEqual(self.stanch("check", "--error-exitcode=42", program, status=42).stdout, "ready\n")
        self.assertEqual(set(summary(self.stanch("check", "--error-exitcode=42", program, "clean").stderr).values()), {(0, 0)})
        self.stanch("check", "--error-exitcode=42", "sh", "-c", "exit 3", status=3)

    def test_suppressions(self):
        program = self.compile("lost.c")
        (self.dir / "known").write_text("""# Known leaks
            {
               a list
               Memcheck:Leak
               match-leak-kinds: definite, indirect
               fun:malloc
               fun:lose_a_l?st
               ...
               obj:*/lost*
            }
            leak:cycle
            leak:^lose_on""".replace("\n", "\r\n"), encoding="utf-16")
        errors = self.stanch("check", "--suppressions=known", "--error-exitcode=42", program).stderr
        self.assertEqual(summary(errors), {"definitely lost": (0, 0), "indirectly lost": (0, 0), "possibly lost": (300, 1), "suppressed": (179, 6)})
        (self.dir / "known").write_text("leak:cycle\n{\nname\nfun:malloc\n}\n")
        errors = self.stanch("check", "--suppressions=known", program).stderr
        self.assertRegex(errors, r'stanch: suppressions ".*known", line 4: expected a kind')
        self.assertEqual(summary(errors)["suppressed"], (0, 0))

    def test_a_signal_ends_it_with_a_report(self):
        process = self.serve("lost.c", "check", "--log=log")
        process.terminate()
        self.assertEqual(process.wait(30), -signal.SIGTERM)
        self.assertLessEqual(EXPECTED.items(), summary((self.dir / "log").read_text()).items())


class Live(Scanning):
    def test_new_shows_what_was_lost_since_the_last_scan(self):
        process = self.serve("lost.c", "check", "--log=off")
        text = self.inspect("leaks", process.pid)
        self.assertEqual(summary(text[text.index("\n\ndefinitely lost"):]), EXPECTED, text)
        for _ in range(3):
            process.stdin.write(b"\n")
            process.stdout.readline()
        new = self.json("leaks", process.pid, "--new")
        self.assertEqual([(site["stack"][0]["function"], site["lost"]) for site in new["sites"]], [("lose_more", {"bytes": 3000, "blocks": 3})])
        self.assertEqual(self.json("leaks", process.pid, "--new")["sites"], [])
        self.assertEqual(self.json("leaks", process.pid)["totals"]["lost"]["bytes"], 3123)

    def test_without_a_pause_nothing_is_called_lost(self):
        scan = self.json("leaks", self.serve("lost.c", "check", "--log=off", "--pause=off").pid)
        self.assertEqual((scan["complete"], scan["totals"]["lost"]["blocks"]), (False, 0))

    def test_enforce_mode_scans_what_it_holds_in_ram_or_not(self):
        for flags in ["--stale-ms=1000"], ["--stale-ms=10"], ["--stale-ms=10", "--uffd=off"]:
            process = self.serve("half_lost.c", "run", "--log=off", *flags)
            self.eventually(lambda: "=1000" in flags[0] or spilled_bytes(process.pid) > 20 << 20, "nothing was spilled")
            sites = {site["stack"][0]["function"]: site for site in self.json("leaks", process.pid, "--reachable")["sites"]}
            self.assertTrue(40000 < sites["lose"]["lost"]["blocks"] <= 60000, sites["lose"])
            self.assertEqual([sites["keep"][kind]["blocks"] for kind in ("lost", "indirectly_lost", "possibly_lost")], [0, 0, 0])
            self.assertGreater(sites["keep"]["reachable"]["blocks"], 40000)
            process.stdin.close()
            self.assertEqual(process.wait(30), 0)

    def test_a_process_that_holds_nothing_says_what_was_covered(self):
        self.assertIn("covers the sites that Stanch holds", self.inspect("leaks", self.serve("lost.c", "run").pid))
        self.assertIn("needs a live process", self.inspect("leaks", "report.json", status=1))
