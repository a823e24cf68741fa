"""Other processors, kernels and C libraries, each in a virtual machine. STANCH_FULL=1 makes the runs long."""
import json
import os
import subprocess

from limits import VirtualMachine
from support import FIXTURES, ProgramTest

PROJECT = FIXTURES.parents[1]
ARM64 = PROJECT / "build/arm64"
IS_FULL = os.environ.get("STANCH_FULL") == "1"


class Arm64(VirtualMachine):
    settings = {"VM_SYSTEM": "arm64", "VM_SECONDS": "1500"}

    def test_a_part_of_the_quick_suite(self):
        names = "^(unwinder|routes|dropped writes|bare calls|aging: the monitor parks|merge: sparse|pause: .*(on time|copy between))"
        result = subprocess.run([PROJECT / "tests/arm64", "." if IS_FULL else names], capture_output=True, text=True)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)
        self.assertGreaterEqual(result.stdout.count("passed  "), 9, result.stdout)

    def test_real_leaks_are_held_on_both_routes(self):
        scales = {"jq_ltrimstr": 0.5 if IS_FULL else 0.13, "redis_stream": 0.5 if IS_FULL else 0.13}
        output = self.in_vm("".join(f"""
            for wrap in "" "$with_stanch RUNTIME_STALE_MS=250" "$as_nobody $with_stanch RUNTIME_STALE_MS=250"; do
              WRAP=$wrap SCALE={scale} INTERVAL=60 SETTLE=${{wrap:+3}} READ_BACK=1 INSPECT=${{wrap:+$STANCH_BUILD/stanch-inspect}} \\
                python3 -B bench/leaks/{name}.py || exit
            done""" for name, scale in scales.items()))
        results = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
        for plain, *held in results[:3], results[3:]:
            for result, mechanism in zip(held, ["parkings", "born_cold_bytes"], strict=True):
                status, growth = result["status"], (plain["end_kb"] - plain["start_kb"]) * 1024
                print(f"{status['command']}: {status['spilled_bytes'] / growth:.2f} of {growth >> 20} MiB is spilled, with {mechanism}")
                self.assertEqual(result["digest"], plain["digest"])
                self.assertGreater(status["counters"][mechanism], 0)
                self.assertGreater(status["spilled_bytes"], 0.7 * growth)

    def test_the_soak(self):
        seconds = 300 if IS_FULL else 8
        self.assertEqual(self.in_vm(f"tests/soak uffd {seconds} 1 && tests/soak shared {seconds} 1").count("promotions"), 2)

    def test_a_trained_leak_becomes_cyclic(self):
        output = self.in_vm("""
            cd /var/tmp && PATH=$PATH:$STANCH_BUILD:$STANCH_BUILD/tests
            for rounds in 2000 4000; do stanch train --profile=profile bounds $rounds 8 >/dev/null || exit; done
            stanch-inspect profile --json profile | grep -c '"policy": "cyclic"'
            bounds 50000 8 | head -1
            COUNT_ADDRESSES=1 stanch run --cyclic=reachable --profile=profile bounds 50000 8""")
        cyclic_sites, plain, checksum, addresses = output.splitlines()
        self.assertEqual((cyclic_sites, checksum), ("1", plain))
        self.assertLess(int(addresses.split()[-1]), 2000)


class Arm64Programs(ProgramTest):
    def emulated(self, *command, page_size=4096, **settings):
        environment = [f"{name}={value}" for name, value in {"LD_PRELOAD": ARM64 / "libstanch.so", **settings}.items()]
        return self.run_to_end("qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", PROJECT / "build/roots/arm64", "-p", page_size,
                               "-E", ",".join(environment), *command)

    def test_with_larger_pages_or_a_mode_of_x86_64_it_steps_aside_and_says_so(self):
        self.assertIn("pages of 64K", self.emulated(ARM64 / "shop", 100, page_size=65536).stderr)
        self.assertIn("needs x86-64", self.emulated(ARM64 / "shop", 100, RUNTIME_MODE="check").stderr)

    def test_one_command_packages_both_processors(self):
        self.run_to_end(PROJECT / "tools/package", "out")
        for architecture, processor, machine in ("amd64", "x86_64", "x86-64"), ("arm64", "arm64", "aarch64"):
            package, = self.dir.glob(f"out/stanch_*_{architecture}.deb")
            self.assertEqual(self.run_to_end("dpkg-deb", "--field", package, "Architecture").stdout, architecture + "\n")
            archive, = self.dir.glob(f"out/stanch-*-linux-{processor}.tar.gz")
            self.run_to_end("tar", "-xf", archive)
            self.assertIn(machine, self.run_to_end("file", self.dir / archive.name.removesuffix(".tar.gz") / "lib/libstanch.so").stdout)


class Debian11(VirtualMachine):
    settings = {"VM_SYSTEM": "debian11"}

    def test_the_one_file_keeps_a_forking_threaded_leak_under_its_limit(self):
        output = self.in_vm("""
            uname -r; cp "$STANCH_BUILD/libstanch.so" /tmp; leak="python3 -B tests/fixtures/scripts/forking_leak.py 160"
            $(limited plain 64M) $as_nobody $leak; echo "plain: $?"
            $(limited nobody 64M) $as_nobody env LD_PRELOAD=/tmp/libstanch.so $leak""")
        self.assertRegex(output, r"(?s)^5[.]10[.].*plain: 137")
        self.assertIn("intact after", output)
