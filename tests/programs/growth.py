"""Growth outside malloc: what Stanch holds of it, and what it says of the rest."""
import subprocess
import unittest
from pathlib import Path

from support import STANCH, ProgramTest

MIB = 1 << 20


class Growing(ProgramTest):
    def grow(self, *command, flags=("--stale-ms=100",)):
        self.log = self.dir / "log"
        self.log.write_text("")
        process = self.start(*command, wrap=[*STANCH[:2], f"--log={self.log}", *flags, "--"], stdin=subprocess.PIPE)
        self.eventually(lambda: "libstanch" in Path(f"/proc/{process.pid}/maps").read_text(), "it never started")
        return process


class OutOfReach(Growing):
    def check_one_line(self, process, holder, words):
        with process.stdin:
            self.assertRegex(self.eventually(self.log.read_text, "nothing was said"), f"keeps growing .* went to {words}")
            holders = self.json("status", process.pid)["holders"]
            self.assertEqual(max(holders, key=lambda name: holders[name]["growth_bytes_per_hour"]), holder)
            self.assertRegex(self.inspect("metrics", process.pid), rf'stanch_holder_bytes{{.*holder="{holder}"}} \d{{8}}')
        self.assertEqual(process.wait(30), 0)
        self.assertLessEqual(self.log.read_text().count("keeps growing"), 2)  # It is said again as time runs out.

    def test_threads_that_are_never_joined(self):
        self.check_one_line(self.grow(self.compile("growers.c"), "threads"), "stacks", r"the stacks of threads .* never joined")

    def test_the_heap_of_v8(self):
        process = self.grow("node", "-e", """
            const kept = [];
            process.stdin.resume().on('end', process.exit);
            setInterval(() => { for (let i = 0; i < 100; i++) kept.push(new Array(128).fill(i)); }, 8);""")
        self.check_one_line(process, "mappings", "V8's heap")

    def test_the_split_is_known_without_a_thread(self):
        process = self.grow(self.compile("growers.c"), "mappings", flags=[])
        with process.stdin:
            self.eventually(lambda: self.json("status", process.pid)["holders"]["mappings"]["bytes"] > 8 * MIB, "no growth")
            status = self.json("status", process.pid)
            self.assertFalse(status["watching"])
            self.assertLess(status["holders"]["malloc"]["bytes"], 2 * MIB)
            self.assertIn("the program's mappings", self.inspect("sites", process.pid))


class Interpreters(Growing):
    def test_the_arenas_of_cpython_leave_ram(self):
        process = self.grow("/usr/bin/python3", "-c", """
import select, sys
kept = []
while not select.select([sys.stdin], [], [], 0.01)[0]:
    kept.append([b"%400d" % i for i in range(1000)])
assert all(batch[999] == b"%400d" % 999 for batch in kept)""")
        with process.stdin:
            self.eventually(lambda: self.json("status", process.pid)["saved_bytes"] > 32 * MIB, "nothing was saved")
            top = self.json("sites", process.pid)["sites"][0]
            self.assertGreater(self.json("status", process.pid)["counters"]["mapped_bytes"], 32 * MIB)
            self.assertGreater(top["spilled_bytes"], 24 * MIB)
        self.assertEqual(process.wait(30), 0)

    def test_pages_that_were_never_touched_are_not_saved(self):
        for uffd in ("auto", "off"):
            process = self.grow(self.compile("growers.c"), "untouched", flags=["--stale-ms=100", f"--uffd={uffd}"])
            with process.stdin:
                self.eventually(lambda: self.json("status", process.pid)["spilled_bytes"] > 48 * MIB, "nothing was spilled")
                self.assertAlmostEqual(self.json("status", process.pid)["saved_bytes"] / MIB, 14, delta=3)
                self.eventually(lambda: self.json("status", process.pid)["seconds_until_limit"] is None, "the burst goes on")


if __name__ == "__main__":
    unittest.main()
