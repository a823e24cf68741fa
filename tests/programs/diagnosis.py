"""From a leak to the user's own line, in C and C++; check mode as a Valgrind user expects it; and the commands' help."""
import re
import subprocess

from support import BUILD, FIXTURES, ProgramTest
from tracing import Findings, line_of

BUILDS = [("gcc", "g++", "-O0"), ("clang", "clang++", "-O2")]


def line_in(finding):
    return int(finding["statement"].rsplit(":", 1)[1])


class DeadCopies(Findings):
    def test_each_is_seen_through(self):
        for compiler, _, level in BUILDS + [("gcc", "", "-O2"), ("clang", "", "-O0")]:
            for shape, function in ("register", "refresh"), ("pool", "borrow"), ("early", "parse"):
                with self.subTest(compiler=compiler, level=level, shape=shape):
                    first = self.findings(self.compile("diagnoses.c", level, compiler=compiler), shape)[0]
                    self.assertEqual(first["statement"].split()[0], function)
                    self.assertAlmostEqual(line_in(first), line_of("diagnoses.c", shape), delta=3 if shape == "register" else level == "-O2")

    def test_divided_evidence_is_given_in_order(self):
        text = self.stanch("why", self.compile("diagnoses.c", "-O0"), "divided").stderr
        votes = re.search(r"The evidence is divided.*\n.* \((\d+)\)\n.* \((\d+)\)\n", text)
        self.assertGreaterEqual(int(votes[1]), int(votes[2]))
        self.assertNotIn(" 0 of ", text)

    def test_a_daemon_is_waited_for_and_its_findings_are_kept_by_its_id(self):
        text = self.stanch("why", "--trace=kept.%p", self.compile("diagnoses.c", "-O0"), "daemon").stderr
        pid = re.search(r"waiting for the processes .*: (\d+)\n", text)[1]
        self.assertRegex(text, rf"pid {pid}\n\n150000 bytes in 1500 blocks lost at parse")
        self.assertIn("lost at parse", self.inspect("why", f"kept.{pid}"))


class Containers(Findings):
    def test_one_that_only_grows_is_found_though_it_is_emptied_at_exit(self):
        for _, compiler, level in BUILDS:
            program = self.compile("containers.cpp", level, compiler=compiler)
            for shape, name, least in ("map", "seen", 6e6), ("vector", "samples", 2e5):
                with self.subTest(compiler=compiler, shape=shape):
                    first = self.findings(program, shape)[0]
                    self.assertEqual((first["state"], first["emptied_at_exit"], first["held_by"][0]["text"]), ("forgotten", True, f"the global {name}"))
                    self.assertGreater(first["bytes"], least)
                    self.assertIn(line_of("containers.cpp", shape), [frame["line"] for frame in first["sites"][0] if frame["is_users"]])
            self.assertEqual(self.findings(program, "bounded"), [])

    def test_a_threaded_server_has_all_four_of_its_leaks_named(self):
        holders = []
        for _, compiler, level in BUILDS:
            with self.subTest(compiler):
                program = self.compile("chat_server.cpp", level, "-std=c++17", compiler=compiler)
                found = {line_in(each): each for each in reversed(self.findings(program, 6000)) if each["agreeing"]}
                expected = {"cycle": "cycle", "early": "out-of-scope", "container": "last-used", "cleared": "removed"}
                for name, how in expected.items():
                    line = line_of("chat_server.cpp", name)
                    # An optimiser may leave no trace of the return, and then the pointer is lost at its last use, just before.
                    allowed = {how, "dropped"} if name == "early" and level != "-O0" else {how}
                    self.assertIn(found.get(line, found.get(line - 1, {})).get("how"), allowed, (name, list(found)))
                self.assertEqual(len(found[line_of("chat_server.cpp", "cycle")]["cycle"]), 2)
                holders.append(found[line_of("chat_server.cpp", "container")]["held_by"][0]["text"])
        # A stale copy of a pointer can be nearer than the variable, and the holder is then given only vaguely.
        self.assertTrue(any("a local variable" in holder for holder in holders), holders)

    def test_every_view_leads_with_the_users_frame_and_groups_its_sizes(self):
        server = self.start(self.compile("chat_server.cpp", "-O2", "-std=c++17", compiler="g++"), stdin=subprocess.PIPE)
        self.enterContext(server.stdin)
        remember = f"chat_server.cpp:{line_of('chat_server.cpp', 'container')}"
        self.eventually(lambda: any(remember in group["place"] and len(group["sites"]) > 3 for group in self.json("sites", server.pid)["groups"]), "no group")
        sites = self.inspect("sites", server.pid, "--all")
        self.assertNotIn("/usr/include", sites)
        self.assertRegex(sites, rf"\d B to \d+ B .*\n +chat::Server::remember\(long\) +\S*{remember}")
        self.assertIn("/usr/include", self.inspect("sites", server.pid, "--all", "--full-stacks"))
        self.assertRegex(self.inspect("metrics", server.pid), r'place="chat::Server::')
        titles = re.findall(r"<summary>(.*?)</summary>", self.inspect("report", server.pid))
        self.assertTrue(titles and not [title for title in titles if "/usr/include" in title], titles)


class Habits(ProgramTest):
    def leaker(self):
        (self.dir / "two.cpp").write_text("struct Pool { static int* make() { return new int[10]; } };\nint* volatile sink;\n"
                                          "[[gnu::noinline]] void one() { sink = Pool::make(); sink = nullptr; }\n"
                                          "[[gnu::noinline]] void other() { sink = new int[20]; sink = nullptr; }\nint main() { one(); other(); }")
        self.run_to_end("g++", "-g", "-O2", "two.cpp", "-o", "two")
        return "./two"

    def test_suppressions_repeat_and_match_inlined_frames(self):
        program = self.leaker()
        (self.dir / "first").write_text("{\nname\nMemcheck:Leak\nmatch-leak-kinds: definite\nfun:_Znam\nfun:make\nfun:_Z3onev\nfun:main\n}\n")
        (self.dir / "second").write_text("leak:other\n")
        log = self.stanch("check", "--error-exitcode=9", "--suppressions=first", program, "an argument", status=9).stderr
        self.assertRegex(log, r"(?s)Command: ./two an argument\n.*ERROR SUMMARY: 1 errors from 1 contexts \(suppressed: 1\)")
        self.assertEqual(self.stanch("check", "-q", "--error-exitcode=9", "--suppressions=first", "--suppressions", "second", program).stderr, "")

    def test_generated_suppressions_silence_their_reports(self):
        faulty = self.compile("faulty.c", "-fno-builtin", "-lstdc++")
        for command in [self.leaker()], *([faulty, name] for name in ("write_past_end", "write_in_slack", "double_free", "memcpy_overlaps", "kernel_reads_freed")):
            log = self.stanch("check", "--quiet", "--gen-suppressions=all", "--error-exitcode=9", *command, status=9).stderr
            self.assertNotIn("SUMMARY", log)
            (self.dir / "made").write_text("".join(re.findall(r"(?ms)^{.*?^}\n", log)))
            self.assertIn("ERROR SUMMARY: 0 errors", self.stanch("check", "--suppressions=made", "--error-exitcode=9", *command).stderr)

    def test_an_exchange_is_a_store(self):
        self.stanch("check", "--uninit", "--error-exitcode=9", self.compile("diagnoses.c", "-O2"), "exchange")

    def test_correct_calls_raise_no_alarm(self):
        for flags in ["-O0"], ["-O2", "-fno-plt"], ["-O0", "-no-pie", "-fno-pic"]:
            result = self.stanch("check", "-q", "--uninit", self.compile("odd_callers.c", "-fno-builtin", *flags))
            self.assertEqual((result.stdout, result.stderr), ("short and more 1 1\n", ""))

    def test_a_wrong_command_gets_a_suggestion(self):
        for tool, words, advice in [("stanch", ["chekc", "true"], '"stanch check"'), ("stanch", ["sites", "1"], '"stanch-inspect sites"'),
                                    ("stanch", ["--stale-ms", "5", "run", "true"], "comes first"), ("stanch", ["./service"], "stanch run --"),
                                    ("stanch-inspect", ["site", "1"], '"stanch-inspect sites"'), ("stanch-inspect", ["1", "status"], "comes first"),
                                    ("stanch-inspect", ["doctor"], '"stanch doctor"')]:
            self.assertIn(advice, self.run_to_end(BUILD / tool, *words, status=2).stderr)

    def test_help_lists_a_commands_own_options_and_the_rest_are_accepted(self):
        helps = {command: self.stanch(command, "--help").stdout for command in ("run", "train", "check", "why", "trace", "doctor")}
        self.assertTrue("--quiet" in helps["check"] and "--stale-ms" not in helps["check"] and "--quiet" not in helps["run"])
        for flag in re.findall(r"(?m)^\| `RUNTIME_\w+` \| `(--[\w-]+)", (FIXTURES.parents[1] / "docs/running.md").read_text()):
            self.assertIn(flag, "".join(helps.values()))
        self.stanch("check", "--stale-ms=5", "true")
