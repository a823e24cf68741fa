import random
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import BUILD, ProgramTest

BUILDS = [(compiler, level) for compiler in ("gcc", "clang") for level in ("-O0", "-O2")]


def in_parallel(function, items):
    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(function, items))


class Stores(ProgramTest):
    def test_every_form_leaves_registers_and_memory_as_it_should(self):
        def check(build):
            program = self.compile("stores.c", build[1], "-fno-builtin", compiler=build[0])
            result = self.stanch("run", "--mode=enforce", "--report=%p.json", "--log=off", program)
            print(*re.findall("SKIPPED.*", result.stdout), sep="\n", end="")
            self.run_to_end(program, status=-signal.SIGSEGV)
            return int(re.search(r"compared (\d+)", result.stdout)[1])
        compared = in_parallel(check, BUILDS)
        self.assertGreater(min(compared), 200)
        self.assertGreater(sum(self.json("errors", report)["totals"]["dropped_writes"] for report in self.dir.glob("*.json")), sum(compared) * 0.9)


class Crashes(ProgramTest):
    def crash(self, case, *flags, status=0, build=()):
        return self.stanch("run", "--mode=enforce", *flags, self.compile("crashes.c", *build), case, status=status)

    def test_a_drop_is_counted_each_time_and_logged_once(self):
        result = self.crash("store", "--report=report")
        self.assertRegex(result.stderr, r"\Astanch: Invalid write of size 8, dropped: 0x8 is null.*; at crashes\S*\+0x\w+ < crashes.*\n\Z")
        [error] = self.json("errors", "report")["errors"]
        self.assertEqual((error["count"], [frame["function"] for frame in error["stack"][:2]]), (3, ["store", "main"]))

    def test_by_default_a_crash_is_a_crash_and_needs_no_emulator(self):
        program = self.compile("crashes.c")
        for case in "store", "threads":
            self.assertEqual(self.stanch("run", program, case, status=-signal.SIGSEGV).stderr, "")
        for mode, is_loaded in ("", False), ("enforce", True):
            self.assertEqual("Zydis" in self.stanch("run", "cat", "/proc/self/maps", RUNTIME_MODE=mode).stdout, is_loaded)

    def test_a_store_to_a_constant_address_crashes_in_every_mode(self):
        for command in ["run", "--mode=enforce"], ["run", "--oblivious=all"], ["check"]:
            for case in "assertion", "far-assertion":
                self.stanch(*command, self.compile("crashes.c"), case, status=-signal.SIGSEGV)

    def test_a_random_guard_reports_and_lets_the_store_land(self):
        program = self.compile("stray.c")
        self.assertEqual(self.stanch("run", "--report=report", program, "borrow").stderr, "")
        self.assertEqual(self.json("status", "report")["counters"].get("guarded_objects", 0), 0)
        self.assertIn("Invalid write of size 1, let through", self.stanch("run", "--mode=enforce", "--guard-ms=1", program, "borrow").stderr)

    def test_a_live_process_shows_its_drops(self):
        process = self.start(self.compile("crashes.c"), "stay", wrap=[BUILD / "stanch", "run", "--oblivious=writes", "--log=off"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enterContext(process.stdin)
        self.enterContext(process.stdout).readline()
        self.assertRegex(self.inspect("errors", process.pid), r"1 x Invalid write of size 8, dropped\n +store .*crashes.c:\d+")

    def test_threads_that_block_every_signal_survive_too(self):
        self.crash("threads", "--report=report")
        self.assertEqual(self.json("errors", "report")["totals"]["dropped_writes"], 8000)

    def test_a_plain_store_is_dropped_where_no_memory_may_be_executable(self):
        result = self.crash("no-exec")
        if "SKIPPED" in result.stdout:
            self.skipTest(result.stdout)
        self.assertIn("dropped", result.stderr)

    def test_a_programs_handler_sees_what_it_always_saw(self):
        for case, build, status in [("handler", (), 0), ("early-handler", ["-DEARLY"], 0), ("one-shot-handler", (), -signal.SIGSEGV)]:
            expected = self.run_to_end(self.compile("crashes.c", *build), case, status=status).stdout
            self.assertIn("handler 11 1 0x8 in_store=1", expected)
            result = self.crash(case, status=status, build=build)
            self.assertEqual((result.stdout, result.stderr), (expected, ""))
        self.assertIn("dropped", self.crash("handler-removed").stderr)

    def test_all_goes_ahead_of_a_crash_handler_and_answers_reads(self):
        self.assertNotIn("handler", self.crash("handler", "--oblivious=all").stdout)
        self.assertIn("handler 11 2", self.crash("write-barrier", "--oblivious=all").stdout)
        for case in "read", "search":
            self.assertIn("given a value", self.crash(case, "--oblivious=all").stderr)
            self.assertEqual(self.crash(case, status=-signal.SIGSEGV).stderr, "")

    def test_what_cannot_be_tolerated_still_crashes(self):
        self.assertEqual(self.crash("store", "--oblivious=off", status=-signal.SIGSEGV).stderr, "")
        for case in "raise", "jump", "jump-to-data", "overflow", "misaligned", "unsupported":
            self.assertEqual(self.crash(case, "--oblivious=all", status=-signal.SIGSEGV).stderr, "", case)
        self.crash("march", status=-signal.SIGSEGV, build=["-no-pie"])
        self.assertIn("faster than 10000 a second", self.crash("storm", status=-signal.SIGSEGV).stderr)

    def test_the_core_shows_the_instruction_that_could_not_be_handled(self):
        if Path("/proc/sys/kernel/core_pattern").read_text().strip() != "core":
            self.skipTest("this needs a core_pattern of core")
        program = self.compile("crashes.c")
        self.run_to_end("prlimit", "--core=unlimited", BUILD / "stanch", "run", program, "unsupported", status=-signal.SIGSEGV)
        shown = self.run_to_end("gdb", "-batch", "-ex", "x/i $pc", "-ex", "p $_siginfo.si_code", program, next(self.dir.glob("core*"))).stdout
        self.assertRegex(shown, r"<main\+\d+>:\s+fxsave.*\n\$1 = 1")

    def test_bad_frees_of_held_objects_are_ignored(self):
        self.assertIn("double free, ignored", self.crash("bad-frees", "--report=report", "--stale-ms=1000").stderr)
        self.assertEqual(self.json("errors", "report")["totals"]["heap_errors"], 10)

    def test_a_random_sample_is_guarded_and_keeps_its_bytes(self):
        self.assertRegex(self.crash("sampled").stderr, r"Invalid read of size 8, given a value: .* 24 bytes inside a block of size 64 free'd; at .*; allocated at .*; freed at ")


class Loops(ProgramTest):
    def loop(self, build, *arguments, flags=()):
        result = self.stanch("run", "--oblivious=all", *flags, self.compile("loops.c", build[1], compiler=build[0]), *arguments)
        self.assertEqual(result.stdout, "done\n")
        return result.stderr

    def test_a_walk_of_a_circular_list_is_ended(self):
        def check(build):
            for arguments in ["count"], ["find"], ["sentinel"], ["append", 1], ["count", 1500]:
                self.assertRegex(self.loop(build, *arguments), r"\Astanch: Endless walk of a circular list, ended.*\n\Z")
        in_parallel(check, BUILDS)

    def test_a_list_that_an_overlay_made_circular_is_left_even_among_threads(self):
        build = "gcc", "-O0"
        self.stanch("train", "--profile=profile", self.compile("loops.c", "-O0"), "overlaid", 1, 100)
        if not (self.dir / "profile").exists():
            self.skipTest("this needs userfaultfd")
        (self.dir / "profile").write_text((self.dir / "profile").read_text().replace("policy auto", "policy cyclic\ncapacity 8"))
        self.assertIn("Endless walk", self.loop(build, "overlaid", 1, 100, flags=["--profile=profile"]))

    def test_waits_and_long_computations_are_left_alone(self):
        def check(build):
            for case in "spin", "spin-on-signal", "spin-on-empty-list", "round-robin", "round-robin-on-signal", "long-walk", "event-loop":
                self.assertEqual(self.loop(build, case), "", case)
        in_parallel(check, [BUILDS[0], BUILDS[3]])


class Checking(ProgramTest):
    def test_every_overflow_into_slack_is_counted(self):
        for side in ("start", "end"):
            self.assertIn("ERROR SUMMARY: 500 errors", self.stanch("check", "--guard-side", side, "--", BUILD / "shop", 1000, "careless").stderr)

    def test_each_faulty_program_is_reported_and_goes_on(self):
        program = self.compile("faulty.c", "-fno-builtin", "-lstdc++")

        def check(line):
            name, words = line.split(" ", 1)
            result = self.stanch("check", "--error-exitcode=9", program, name, status=9)
            self.assertRegex(result.stderr, "(?s)" + words, name)
            self.assertRegex(result.stderr, rf"(at|by) {name} \(.*faulty.c:\d+\)")
            self.assertEqual(result.stdout, "intact\n", name)
        caught = [line for line in self.run_to_end(program).stdout.splitlines() if not line.endswith(" -")]
        self.assertGreater(len(in_parallel(check, caught)), 30)

    def test_a_program_that_gets_away_with_an_overrun_still_does(self):
        program = self.compile("stray.c", "-fno-builtin", "-fno-stack-protector")
        for case in "print-past-global", "print-past-frame", "print-past-block", "reuse-freed", "send-past-block", "read-before":
            self.assertIn("Invalid", self.stanch("check", "--guard-side", "start" if case == "read-before" else "end", program, case).stderr, case)
        self.stanch("train", "--profile=profile", program, "read-before")
        self.stanch("run", "--stale-ms=1", program, "read-around")

    def test_a_freed_signal_stack_is_not_used(self):
        program = self.compile("freed_signal_stack.c")
        for offset in ("0", "4096"):
            self.assertEqual(self.stanch("check", program, offset).stdout, "handled\n")

    def test_errors_can_be_suppressed_or_left_to_crash(self):
        program = self.compile("faulty.c", "-fno-builtin", "-lstdc++")
        (self.dir / "known").write_text("{\nname\nMemcheck:Addr1\nfun:write_past_end\n}\n")
        self.assertIn("0 errors from 0 contexts (suppressed: 1)", self.stanch("check", "--suppressions=known", "--error-exitcode=9", program, "write_past_end").stderr)
        self.assertIn("Invalid write of size 1\n", self.stanch("check", "--oblivious=off", program, "write_past_end", status=-signal.SIGSEGV).stderr)
        self.assertIn("1 bytes before", self.stanch("check", "--guard-side=start", program, "read_before_start_once").stderr)

    def test_millions_of_objects_need_few_mappings_and_no_privilege(self):
        script = "kept = list(range(2_000_000)); print(len(open('/proc/self/maps').readlines()))"
        result = self.run_to_end(BUILD / "tests/contain", "refuse", BUILD / "stanch", "check", "/usr/bin/python3", "-c", script, PYTHONMALLOC="malloc")
        self.assertTrue(1000 < int(result.stdout) < 20000, result.stdout)
        self.assertIn("ERROR SUMMARY: 0 errors", result.stderr)

    def test_a_buggy_server_is_protected_after_one_run_in_check_mode(self):
        def traffic(count):
            generator, values, requests, answers = random.Random(count), {}, [], []
            for index in range(count):
                key, roll = f"key{generator.randrange(500)}", generator.random()
                bad = generator.choice(["touch nobody", "title " + "x" * generator.randrange(25, 200), "logout"])
                requests.append(bad if roll < 0.05 else f"set {key} value{index:015}" if roll < 0.5 else f"get {key}")
                answers.append(values.get(key, "ok") if roll >= 0.5 else "ok")
                if 0.05 <= roll < 0.5:
                    values[key] = f"value{index:015}"
            return "\n".join(requests) + "\n", "\n".join(answers) + "\n"
        server = self.compile("buggy_server.c", "-O1", "-fno-builtin")
        requests, answers = traffic(100_000)
        self.assertLess(self.run_to_end(server, input=requests, status=None).returncode, 0)
        self.assertTrue(self.stanch("run", "--mode=enforce", server, input=requests, status=None).stdout != answers)

        self.stanch("check", "--profile=profile", server, input=traffic(500)[0])
        guarded = {site["stack"][0]["function"] for site in self.json("profile", "profile")["sites"] if site["guarded"]}
        self.assertEqual(guarded, {"set_title", "log_out"})
        # One of the bugs is a store through null, which only enforce mode survives.
        self.assertIn("dropped", self.stanch("run", "--profile=profile", server, input="title " + "x" * 100 + "\n").stderr)
        result = self.stanch("run", "--mode=enforce", "--profile=profile", server, input=requests)
        self.assertTrue(result.stdout == answers)
        self.assertLess(len(result.stderr.splitlines()), 8, result.stderr)


class StockPrograms(ProgramTest):
    def assert_clean(self, *command, **options):
        expected = self.run_to_end(*command, **options).stdout
        result = self.stanch("check", "--", *command, **options)
        self.assertEqual(result.stdout, expected)
        self.assertEqual(set(re.findall(r"ERROR SUMMARY: (\d+)", result.stderr)), {"0"}, result.stderr[:3000])
        return result.stderr

    def test_jq_and_sqlite_have_no_errors_and_lose_nothing(self):
        for errors in (self.assert_clean("/usr/bin/jq", "-n", '[range(5000) | {key: "k\\(.)", value: .}] | from_entries | keys | map(test("9$")) | length'),
                       self.assert_clean("sqlite3", ":memory:", "CREATE TABLE t AS SELECT value, hex(value) AS text FROM generate_series(1, 20000);"
                                         "CREATE INDEX i ON t(text); SELECT count(*), max(text) FROM t WHERE text LIKE '%33%'")):
            self.assertIn("definitely lost: 0 bytes", errors)

    def test_eighteen_programs_read_nothing_uninitialised(self):
        lines = "".join(f"{number * 7919 % 1009} line {number}\n" for number in range(2000))
        (self.dir / "text").write_text(lines)
        commands = [["sort", "text"], ["grep", "-E", "9.*7$", "text"], ["sed", "s/l\\(.\\)/\\1/", "text"], ["awk", "{ n[$1]++ } END { print length(n) }", "text"],
                    ["ls", "-l", "/usr/lib"], ["find", "/usr/include/linux", "-name", "a*"], ["diff", "text", "text"], ["gzip", "-c", "text"],
                    ["tar", "-cf", "archive", "text"], ["bash", "-c", "for i in {1..200}; do a[$i]=$((i * i)); done; echo ${a[@]}"],
                    ["git", "diff", "--no-index", "text", "text"], ["openssl", "sha256", "text"], ["/usr/bin/jq", "-Rc", "split(\" \")", "text"],
                    ["sqlite3", "db", "CREATE TABLE t AS SELECT value FROM generate_series(1, 999); SELECT sum(value) FROM t"],
                    ["perl", "-ne", "$h{$_} = [split]; END { print scalar keys %h }", "text"], ["/usr/bin/python3", "-c", "import json; print(json.dumps(list(range(99))))"],
                    ["node", "-e", "console.log(JSON.stringify([...Array(999).keys()]).length)"], ["ruby", "-e", "puts (1..999).map(&:to_s).join.size"]]
        for command, result in zip(commands, in_parallel(lambda command: self.stanch("check", "--uninit", "--", *command), commands)):
            self.assertEqual(set(re.findall(r"ERROR SUMMARY: (\d+)", result.stderr)), {"0"}, (command, result.stderr[:3000]))

    def test_git_has_no_errors(self):
        shutil.copytree("/usr/include/linux/netfilter", self.dir / "tree")
        self.assert_clean("sh", "-c", "cd tree || exit; rm -rf .git; git init -q; git add .; git -c user.name=a -c user.email=a@b.test commit -qm one; git gc -q; git grep -c define")

    def test_cpython_has_no_errors(self):
        self.assert_clean("/usr/bin/python3", "-c", "import json, re, sqlite3, ssl, subprocess, threading, zlib, decimal\n"
                          "print(len(zlib.compress(json.dumps([re.sub('1+', 'x', str(decimal.Decimal(n) / 7)) for n in range(9000)]).encode())))\n"
                          "threading.Thread(target=print, args=[subprocess.check_output(['true'])]).start()", PYTHONMALLOC="malloc")

    def test_redis_has_no_errors(self):
        server = self.start("redis-server", "--port", 0, "--unixsocket", "s", "--save", "", wrap=[BUILD / "stanch", "check", "--log=log"], stdout=subprocess.DEVNULL)
        self.connect("s")
        self.run_to_end("redis-benchmark", "-s", "s", "-n", 1500, "-r", 1000, "-P", 10, "-q")
        self.run_to_end("redis-cli", "-s", "s", input="EVAL 'return cjson.encode({1})' 0\nDEBUG RELOAD\nBGSAVE\nMEMORY DOCTOR\nSHUTDOWN NOSAVE\n")
        self.assertEqual(server.wait(60), 0)
        self.assertRegex((self.dir / "log").read_text(), r"definitely lost: 0 bytes(?s:.*)ERROR SUMMARY: 0 errors")

    def test_node_and_a_jvm_keep_their_own_faults(self):
        (self.dir / "Nulls.java").write_text("""class Nulls { int field;
            static int set(Nulls it) { try { it.field = 1; return 0; } catch (NullPointerException e) { return 1; } }
            static int deep() { try { return deep() + 1; } catch (StackOverflowError e) { return 0; } }
            public static void main(String[] words) { int caught = 0; Nulls it = new Nulls();
                for (int i = 0; i < 3_000_000; i++) caught += set(i % 500_000 == 499_999 ? null : it);
                System.out.println(caught + " " + (deep() > 0)); } }""")
        self.run_to_end("javac", "Nulls.java")
        # A store beyond a WebAssembly memory, which V8 catches as a fault.
        module = "0061736d010000000104016000000302010005030100010705010166 00000a0b010900417c41013602000b".replace(" ", "")
        script = f"try {{ new WebAssembly.Instance(new WebAssembly.Module(Buffer.from('{module}', 'hex'))).exports.f() }} catch (e) {{ console.log(e.message) }}"
        for flags in ["run"], ["run", "--mode=enforce"], ["run", "--oblivious=all"], ["check"]:
            for command, expected in (["java", "Nulls"], "6 true\n"), (["node", "-e", script], "memory access out of bounds\n"):
                result = self.stanch(*flags, "--", *command)
                self.assertEqual(result.stdout, expected)
                self.assertNotIn("Invalid", result.stderr)
