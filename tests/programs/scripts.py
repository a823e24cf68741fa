"""The lines of scripts, and arenas, which no caller is blamed for. STANCH_INTERPRETERS names more builds to try."""
import gzip
import os
import subprocess

from support import BUILD, FIXTURES, ProgramTest
from tracing import line_of

MORE = os.environ.get("STANCH_INTERPRETERS", "").split()
PYTHONS = ["/usr/bin/python3", *(each for each in MORE if "ruby" not in each)]
RUBIES = ["/usr/bin/ruby", *(each for each in MORE if "ruby" in each)]


class Scripts(ProgramTest):
    def serve(self, *command, flags=("--scripts",)):
        process = self.start(*command, wrap=[BUILD / "stanch", "run", "--stale-ms=500", "--report=saved", *flags, "--"],
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enterContext(process.stdin)
        self.assertEqual(self.enterContext(process.stdout).readline(), b"done\n")
        return process

    def assert_on_top(self, target, script, name):
        first, *others = self.json("sites", target)["lines"]
        self.assertEqual((first["file"], first["line"], first["is_doubtful"]), (str(FIXTURES / script), line_of(script, name), False))
        self.assertEqual([each["place"] for each in others if each["kept_bytes"] > first["kept_bytes"] / 2], [])
        return first

    def test_pythons_own_objects_have_their_line_in_every_view(self):
        script = "scripts/records.py"
        for python in PYTHONS:
            with self.subTest(python):
                process = self.serve(python, FIXTURES / script)
                place = self.assert_on_top(process.pid, script, "objects")["place"]
                self.assertEqual(place.split()[0], "remémber")
                for view in "sites", "report", "metrics":
                    self.assertIn(place, self.inspect(view, process.pid))
                self.inspect("pprof", process.pid, "--output=heap")
                self.assertIn("remémber".encode(), gzip.decompress((self.dir / "heap").read_bytes()))
                process.stdin.close()
                self.assertEqual(process.wait(), 0)
                self.assert_on_top("saved", script, "objects")

    def test_a_native_leak_has_the_one_of_its_two_lines_that_keeps_it(self):
        library = self.compile("scripts/render.c", "-shared", "-fPIC")
        for python in PYTHONS:
            with self.subTest(python):
                first = self.assert_on_top(self.serve(python, FIXTURES / "scripts/records.py", library).pid, "scripts/records.py", "native")
                self.assertEqual(first["stack"][0]["function"], "render")
                self.assertAlmostEqual(first["kept_bytes"] / 120e6, 1, delta=0.6)

    def test_rubys_own_objects_have_their_line_and_a_ractor_still_starts(self):
        for ruby in RUBIES:
            with self.subTest(ruby):
                process = self.serve(ruby, FIXTURES / "scripts/records.rb", "ractor")
                self.assert_on_top(process.pid, "scripts/records.rb", "objects")
                process.stdin.close()
                self.assertEqual(process.wait(), 0)
                self.assert_on_top("saved", "scripts/records.rb", "objects")

    def test_without_the_option_an_interpreters_arenas_are_called_its_objects(self):
        text = self.inspect("sites", self.serve("/usr/bin/python3", FIXTURES / "scripts/records.py", flags=["--stale-ms=20"]).pid)
        self.assertRegex(text, r"(?s)With RUNTIME_SCRIPTS=on.*\n +Python's objects\n")
        self.assertNotIn("_json", text)

    def test_an_unknown_build_gets_one_message(self):
        (self.dir / "fake.c").write_text('#include <stdlib.h>\nconst char *Py_GetVersion(void) { return "2.7.18"; }\n'
                                         "int main(void) { for (int i = 0; i < 100000; i++) malloc(1000); }")
        log = self.stanch("run", "--scripts", self.compile(self.dir / "fake.c", "-rdynamic", "-fno-builtin")).stderr
        self.assertRegex(log, r"\Astanch: RUNTIME_SCRIPTS cannot read the lines of this build of Python.*\n\Z")

    def test_the_caller_that_runs_out_of_an_arena_is_not_blamed(self):
        pid = self.serve(self.compile("arena.c", "-O0"), flags=()).pid
        self.assertEqual(self.json("sites", pid)["groups"][0]["place"], "an arena of unknown users")
        for view in "sites", "report":
            self.assertNotIn("innocent", self.inspect(view, pid))
        self.assertIn("innocent", self.inspect("sites", pid, "--full-stacks"))
