"""CPython's own tests must pass wherever they pass under jemalloc. With STANCH_FULL=1, every module runs."""
import os
import subprocess
import unittest
from xml.etree import ElementTree

from support import ISOLATED, STANCH, ProgramTest

QUICK = ["test_posix", "test_fork1", "test_mmap", "test_ctypes"]
WITH_SCRIPTS = ["env", "RUNTIME_SCRIPTS=on", *STANCH]
JEMALLOC = ["env", "LD_PRELOAD=libjemalloc.so.2"]

# The tests run beside a leak, so that pages are spilled, and keep being parked and swapped, while they do.
RUNNER = """
import gc, os, sys, time, unittest
from test.libregrtest import main
leak = [bytes([i % 251]) * 2000 for i in range(20_000)]
deadline = time.monotonic() + 30
while "/var/tmp/" not in open("/proc/self/maps").read() and "libstanch" in os.environ["LD_PRELOAD"]:
    assert time.monotonic() < deadline, "nothing was spilled"
    time.sleep(0.01)
if "libstanch" in os.environ["LD_PRELOAD"] and os.environ["PYTHONMALLOC"] == "pymalloc":
    while id(leak[-1]) > 20 << 40 or len(leak[-1]) > 400:  # Until an arena comes from the runtime's heap.
        assert time.monotonic() < deadline, "no arena was promoted"
        leak.extend(bytes([i % 251]) * 400 for i in range(1000))
        time.sleep(0.001)
run = unittest.TestCase.run
def run_and_leak(test, result=None):
    leak.extend(bytes([i % 251]) * size for i in range(100) for size in (400, 2000))
    return run(test, result)
unittest.TestCase.run = run_and_leak
main()
"""


class CPython(ProgramTest):
    def passed(self, wrap, module, allocator="malloc"):
        """The names of the tests that pass, and whether the module does."""
        report = self.dir / "report.xml"
        report.unlink(missing_ok=True)
        status = subprocess.run([*wrap, "/usr/bin/python3", "-c", RUNNER, "--timeout=900", "--junit-xml", report, module], cwd=self.dir,
                                env=os.environ | {"PYTHONMALLOC": allocator}, stdin=subprocess.DEVNULL, capture_output=True).returncode
        cases = ElementTree.parse(report).iter("testcase") if report.exists() else []
        return {case.get("name") for case in cases if not {part.tag for part in case} & {"failure", "error", "skipped"}}, status == 0

    def test_quick_modules(self):
        for module in QUICK:
            with self.subTest(module):
                expected, _ = self.passed(JEMALLOC, module)
                self.assertTrue(expected)
                for wrap, allocator in (STANCH, "malloc"), (WITH_SCRIPTS, "pymalloc"):
                    self.assertEqual(expected - self.passed(wrap, module, allocator)[0], set(), allocator)

    if os.environ.get("STANCH_FULL"):
        def test_every_module(self):
            for module in self.run_to_end("/usr/bin/python3", "-m", "test", "--list-tests").stdout.split():
                with self.subTest(module):
                    names, has_passed = self.passed(ISOLATED + WITH_SCRIPTS, module, "pymalloc")
                    print(f"{module}: {len(names)} tests pass", flush=True)
                    if not has_passed:
                        self.assertEqual(self.passed(ISOLATED + JEMALLOC, module, "pymalloc")[0] - names, set())


if __name__ == "__main__":
    unittest.main()
