import codecs
import os
import re
import shutil
import signal
import subprocess

from support import BUILD, ProgramTest, as_user, needs_root, needs_userfaultfd

BOUNDS = BUILD / "tests/bounds"


@needs_userfaultfd
class Trained(ProgramTest):
    def train(self, *sites, rounds=(2000, 4000), profile="profile", program=BOUNDS, **settings):
        for count in rounds:
            result = self.stanch("train", f"--profile={profile}", program, count, *sites, **settings)
            self.assertEqual((result.stdout, result.stderr), (self.plain(count, *sites, **settings), ""))

    def plain(self, *arguments, **settings):
        return self.run_to_end(BOUNDS, *arguments, **settings).stdout

    def enforce(self, *arguments, flags=(), program=BOUNDS, **settings):
        """By the paper's rule. Returns the result, and how many addresses each site got."""
        result = self.stanch("run", "--cyclic=reachable", "--profile=profile", "--spill-dir=none", "--uffd=off", *flags, program, *arguments,
                             COUNT_ADDRESSES=1, **settings)
        return result, {name: int(count) for name, count in re.findall(r"addresses (\S+) (\d+)", result.stdout)}

    def sites(self, *arguments):
        """By the function that allocates."""
        listed = self.json("profile", *(arguments or ["profile"]))["sites"]
        named = [(next(frame["function"] for frame in site["stack"] if frame["function"] != "make"), site) for site in listed]
        return {re.sub(r".*\)::|\(.*|ul", "", name): site for name, site in reversed(named) if site["largest_bytes"] == 48}

    def edit(self, change):
        (self.dir / "profile").write_text(change((self.dir / "profile").read_text()))

    def assert_same_checksum(self, result, *arguments, **settings):
        self.assertEqual(result.stdout.split("\n")[0], self.plain(*arguments, **settings).split("\n")[0])


class Bounds(Trained):
    def test_known_bounds_are_found_exactly(self):
        self.train("1", "3", "8", "100", "none", "freed", "kernel", "rare", "rarely-deep", "journal", rounds=(2000, 4000, 8000))
        found = {name: (site["bound"], site["finding"], site["policy"]) for name, site in self.sites().items()}
        self.assertEqual(found, {
            **{f"last<{bound}>": (bound, "lost", "cyclic") for bound in (1, 3, 8, 100)},
            "unbounded": (None, "unbounded", "age-segregated"), "freed": (5, "bounded", "auto"),
            "by_kernel": (7, "lost", "cyclic"), "rare": (2, "lost", "cyclic"), "rarely_deep": (900, "lost", "cyclic"),
            "journal": (1, "reachable", "age-segregated")})

    def train_source(self, source):
        (self.dir / "own.c").write_text("#include <stdlib.h>\n#include <unistd.h>\nvoid *volatile kept[72], *volatile lost;\n" + source)
        program = self.compile(self.dir / "own.c", "-O0")
        for rounds in 3000, 6000:
            self.stanch("train", "--profile=profile", program, rounds)
        return program

    def test_a_table_from_start_up_is_no_leak_and_one_stale_pointer_decides_nothing(self):
        self.train_source("""int main(int argc, char **argv) {
            for (int i = 0; i < 70; i++) kept[i] = calloc(1, 8000);
            for (int i = 0; i < atoi(argv[1]); i++) kept[70 + (i == 1000)] = malloc(7);
        }""")
        profile = self.json("profile", "profile")
        self.assertEqual([(site["finding"], site["leaks"], site["proven"]) for site in profile["sites"]], [("lost", True, True), ("fixed", False, False)])
        self.assertGreater(profile["sites"][0]["runs"][-1]["held"], 4000)
        self.assertEqual(profile["totals"]["leaks_that_need_training"], 0)

    @needs_root
    def test_a_helper_of_another_user_does_not_ask_for_a_new_profile(self):
        program = self.train_source("""int main(int argc, char **argv) {
            for (int i = 0; i < 3000; i++) lost = malloc(32);
            if (argc > 2 && fork() == 0 && setuid(65534) == 0) execl("/bin/true", "true", NULL);
            wait(NULL);
        }""")
        self.assertEqual(self.stanch("run", "--profile=profile", program, 1, "helper").stderr, "")
        self.assertIn("another build or program", self.stanch("run", "--profile=profile", "true").stderr)

    def test_one_size_of_run_is_not_enough(self):
        self.train("3", rounds=(2000, 2100))
        self.assertIn("It needs a run in which it allocates at least 4000 times", self.inspect("profile", "profile"))
        self.assertGreater(self.enforce(20000, "3")[1]["3"], 19000)

    def test_threads_have_their_own_ages_and_buffers(self):
        self.train("8", THREADS=4)
        self.assertEqual(self.sites()["last<8>"]["bound"], 8)
        result, addresses = self.enforce(200000, "8", THREADS=8)
        self.assertLess(addresses["8"], 1000)
        self.assertEqual((result.stdout.count(self.plain(200000, "8")), result.stderr), (8, ""))

    def test_forked_workers_add_to_one_file(self):
        self.stanch("train", "--profile=profile", BOUNDS, 1000, "3", WORKERS=5)
        self.assertEqual([run["allocations"] for run in self.sites()["last<3>"]["runs"]], [1000, 2000, 3000, 4000, 5000])

    @needs_root
    def test_workers_that_drop_root_are_still_watched(self):
        (self.dir / "profile").touch()
        (self.dir / "profile").chmod(0o666)
        self.assertEqual(self.stanch("train", "--profile=profile", BOUNDS, 1000, "8", WORKERS=2, WORKER_USER=65534).stderr, "")
        self.assertEqual((self.sites()["last<8>"]["bound"], self.sites()["last<8>"]["policy"]), (8, "cyclic"))

    def test_a_service_that_a_signal_ends_leaves_its_evidence(self):
        for rounds, ending in (2000, signal.SIGTERM), (4000, signal.SIGKILL):
            service = self.start(BOUNDS, rounds, "3", wrap=[BUILD / "stanch", "train", "--profile=profile"],
                                 stdout=subprocess.PIPE, env=os.environ | {"STAY": "1"})
            self.enterContext(service.stdout).readline()
            if ending == signal.SIGKILL:
                self.eventually(lambda: "allocations=4000" in (self.dir / "profile").read_text(), "nothing was saved")
            service.send_signal(ending)
            self.assertEqual(service.wait(30), -ending)
        self.assertEqual(self.sites()["last<3>"]["policy"], "cyclic")

    @needs_root
    def test_without_userfaultfd_it_says_what_is_needed(self):
        refused = [BUILD / "tests/contain", "refuse"]
        launched = self.run_to_end(*refused, BUILD / "stanch", "train", "--profile=profile", "true", status=125)
        self.assertIn("/dev/userfaultfd", launched.stderr)
        preloaded = self.run_to_end(*refused, BUILD / "stanch", "run", "--mode=train", "--profile=profile", BOUNDS, 10, "3")
        self.assertRegex(preloaded.stderr, r"\Astanch: training needs userfaultfd: .*CAP_SYS_PTRACE.*\n\Z")
        self.assertFalse((self.dir / "profile").exists())


class Buffers(Trained):
    def test_cyclic_sites_stay_flat_and_right(self):
        sites = "1", "100", "kernel", "varied", "none", "freed"
        self.train(*sites)
        result, addresses = self.enforce(50000, *sites)
        self.assert_same_checksum(result, 50000, *sites)
        self.assertEqual(result.stderr, "")
        self.assertEqual({name for name, count in addresses.items() if count > 2000}, {"none"})

    @needs_root
    def test_an_ordinary_user_gets_buffers_and_their_watch(self):
        self.train("chosen")
        for name in "stanch", "libstanch.so", "tests/bounds":
            shutil.copy(BUILD / name, self.dir)
        result = self.run_to_end(*as_user(65534), "./stanch", "run", "--cyclic=reachable", "--profile=profile", "./bounds", 5000, "chosen", DEPTH=9)
        self.assertIn("demoted", result.stderr)

    def test_a_touch_past_the_bound_demotes_the_site_before_any_overlay(self):
        self.train("chosen")
        for depth in 4, 50, 600:
            result, addresses = self.enforce(20000, "chosen", DEPTH=depth)
            self.assertRegex(result.stderr, r"\Astanch: cyclic site \d+ .* demoted .* bounds\+0x.*\n\Z")
            self.assertGreater(addresses["chosen"], 19000)
            if depth < 100:
                self.assert_same_checksum(result, 20000, "chosen", DEPTH=depth)
        self.assertIn("demoted", self.enforce(50000, "chosen", DEPTH=5000)[0].stderr)

    def test_a_journal_is_kept_whole_unless_the_operator_opts_in(self):
        self.train("journal", "freed")
        self.assert_same_checksum(self.enforce(9000, "journal", flags=["--cyclic=lost"], READ_JOURNAL=1)[0], 9000, "journal", READ_JOURNAL=1)
        self.assertLess(self.enforce(9000, "journal", flags=["--cyclic=reachable"])[1]["journal"], 1000)
        for rule, policies in ("off", ["age-segregated", "auto"]), ("reachable", ["cyclic", "auto"]), ("bounded", ["cyclic"] * 2):
            sites = self.sites("profile", f"--cyclic={rule}")
            self.assertEqual([sites["journal"]["policy"], sites["freed"]["policy"]], policies)

    def test_pins_and_comments_hold_through_more_training(self):
        self.train("3", "journal", "freed")
        ids = {name: site["id"] for name, site in self.sites().items()}
        for name, lines in ("last<3>", "policy JEMALLOC  # too risky"), ("journal", "policy cyclic\ncapacity 50"), ("freed", "policy age-segregated"):
            self.edit(lambda text: text.replace(f"site {ids[name]}\n  policy auto", f"# on {name}\nsite {ids[name]}\n{lines}"))
        self.assertIn("pinned with", self.stanch("train", "--profile=profile", BOUNDS, 8000, "3").stderr)
        self.assertIn(f"# on last<3>\n# too risky\nsite {ids['last<3>']}\n  policy jemalloc", (self.dir / "profile").read_text())
        _, addresses = self.enforce(50000, "3", "journal", "freed", flags=["--report=report", "--stale-ms=1"])
        self.assertEqual((addresses["3"], addresses["journal"] < 80), (50000, True))
        policies = {re.sub(r".*\)::|\(.*|ul", "", site["stack"][1]["function"] or ""): site["policy"] for site in self.json("sites", "report")["sites"]}
        self.assertEqual([policies.get(name) for name in ("last<3>", "journal", "freed")], [None, "cyclic", "age-segregated"])


@needs_userfaultfd
class Proof(ProgramTest):
    def train(self, **settings):
        self.program = self.compile("slow_clients.c", "-O0")
        for requests in 3000, 8000:
            self.stanch("train", "--profile=profile", self.program, requests, 0, **settings)

    def serve(self, *arguments, flags=(), **settings):
        """Returns the program's verdict, the log and the status."""
        result = self.stanch("run", "--profile=profile", "--uffd=off", "--report=report", *flags, self.program, *arguments, **settings)
        return result.stdout.split("\n")[0], result.stderr, self.json("status", "report")

    def test_a_slow_client_keeps_its_header_and_the_rest_is_reused(self):
        self.train()
        for settings in {}, {"THREAD": 1}:
            verdict, log, status = self.serve(1000, 30, flags=["--spill-dir=none"], UNTIL="stanch.reused_bytes", **settings)
            self.assertEqual((verdict, log), ("0 of 30 wrong", ""))
            self.assertGreater(status["saved_by_cyclic_bytes"], 48 << 20)
            self.assertEqual(status["saved_bytes"], status["saved_by_cyclic_bytes"])
            self.assertGreaterEqual(status["counters"]["skipped_slots"], 30)
        self.assertIn("by cyclic buffers", self.inspect("status", "report"))
        self.assertIn("A leak, bounded by a cyclic buffer", self.inspect("report", "report"))
        self.assertRegex(self.inspect("metrics", "report"), r"stanch_site_saved_bytes{.*} \d{8}")

    def test_the_papers_rule_overlays_it_and_the_tools_say_so(self):
        self.train()
        self.assertNotIn("without proof", self.inspect("profile", "profile"))
        self.assertIn("one client's data to another", self.inspect("profile", "profile", "--cyclic=bounded"))
        self.assertIn("one client's data to another", self.stanch("train", "--profile=profile", "--cyclic=reachable", self.program, 9000, 0).stderr)
        verdict, log, _ = self.serve(30000, 30, flags=["--cyclic=reachable"])
        self.assertTrue(verdict != "0 of 30 wrong" or "demoted" in log)

    def test_a_site_that_keeps_many_is_demoted(self):
        self.train()
        verdict, log, status = self.serve(1000, 0, 1, flags=["--stale-ms=50"], UNTIL="stanch.spilled_bytes")
        self.assertRegex(verdict, r"^0 of \d{6,} wrong")
        self.assertRegex(log, r"\Astanch: cyclic site \d+ .* demoted .* still points to .*\n\Z")
        self.assertGreater(status["counters"]["disk_bytes"], 16 << 20)  # The program has just read all of it back.

    def test_where_no_scan_can_run_the_site_ages(self):
        self.train()
        verdict, log, status = self.serve(1000, 30, flags=["--pause=off", "--stale-ms=50"], UNTIL="stanch.spilled_bytes", THREAD=1)
        self.assertEqual((verdict, status["saved_by_cyclic_bytes"]), ("0 of 30 wrong", 0))
        self.assertRegex(log, r"\Astanch: no scan .* go to the age-segregated heap\n")
        self.assertGreater(status["spilled_bytes"], 16 << 20)

    def test_a_leak_that_recursion_splits_is_one_site(self):
        self.train(RECURSE=1)
        profile = self.json("profile", "profile")
        self.assertEqual((profile["totals"]["cyclic"], profile["totals"]["leaks_that_need_training"]), (1, 0))
        self.assertGreater(profile["sites"][0]["stacks"], 900)
        verdict, _, status = self.serve(1000, 30, flags=["--spill-dir=none"], UNTIL="stanch.reused_bytes", RECURSE=1)
        self.assertEqual(verdict, "0 of 30 wrong")
        self.assertGreater(status["saved_by_cyclic_bytes"], 48 << 20)

    def test_a_runtime_that_hides_pointers_is_not_reclaimed_from(self):
        script = "let n = 0; setInterval(() => { (global.kept ??= []).push(Buffer.alloc(1 << 16, 1)); if (++n == 2500) process.exit() }, 1)"
        self.assertRegex(self.stanch("run", "--reclaim=lost", "--stale-ms=100", "node", "-e", script).stderr, "V8 may compress or mangle pointers")


class Profiles(Trained):
    def test_every_way_of_saving_reads_the_same(self):
        self.train("3")
        text = (self.dir / "profile").read_text()
        expected = self.json("profile", "profile")
        for saved in [codecs.BOM_UTF8 + text.encode(), text.replace("\n", "\r\n").encode("utf-16"), codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
                      text.replace("\n", " \t# naïve\r\n\r\n").encode(), text.rstrip().encode()]:
            (self.dir / "profile").write_bytes(saved)
            self.assertEqual(self.json("profile", "profile"), expected)
            self.assertLess(self.enforce(5000, "3")[1]["3"], 1000)

    def assert_refused(self, cause, program=BOUNDS):
        before = (self.dir / "profile").stat()
        result, addresses = self.enforce(5000, "3", program=program)
        self.assertRegex(result.stderr, rf'\Astanch: profile ".*profile"{cause}.*\n\Z')
        self.assertEqual(addresses["3"], 5000)
        trained = self.stanch("run", "--mode=train", "--profile=profile", program, 100, "3")
        self.assertRegex(trained.stderr, rf"\Astanch: .*{cause}.*not saved\n\Z")
        after = (self.dir / "profile").stat()
        self.assertEqual((after.st_ino, after.st_mtime_ns), (before.st_ino, before.st_mtime_ns))

    def test_a_damaged_profile_is_named_and_left_alone(self):
        self.train("3")
        text = (self.dir / "profile").read_text()
        for damaged, cause in [(text[:text.rindex("end")], r", line \d+: it is cut short"),
                               (text.replace("policy auto", "policy cylic", 1), r', line \d+: policy is "cylic"'),
                               (text.replace("bound=3", "bound=-3"), r", line \d+: expected bound=NUMBER"),
                               (text.replace("profile 1", "profile 2"), ', line 1: it has format version "2"'),
                               ("\x7fELF\x1b[2J", ", line 1: it is not a Stanch profile")]:
            self.edit(lambda _: damaged)
            self.assert_refused(cause)
            self.assertRegex(self.inspect("profile", "profile", status=1), cause)
        os.truncate(self.dir / "profile", 1 << 30)
        self.assert_refused(": it is too large")

    def test_a_profile_from_another_build_is_named_and_left_alone(self):
        self.train("3")
        self.edit(lambda text: re.sub(r"(?m)^(program \S+ )\w\w\w\w", r"\g<1>0000", text))
        self.assert_refused(", line 3: it is from another build of")
        self.assert_refused(", line 3: it is from another build or program", shutil.copy(BOUNDS, self.dir / "other"))

    def test_a_wrapper_and_its_helpers_share_the_profile(self):
        for rounds in 2000, 4000:
            self.assertEqual(self.stanch("train", "--profile=profile", "sh", "-c", f"ls >/dev/null; exec {BOUNDS} {rounds} 3").stderr, "")
        result, addresses = self.enforce("-c", f"date >/dev/null; exec {BOUNDS} 5000 3", program="sh")
        self.assertEqual((result.stderr, addresses["3"] < 1000), ("", True))

    def test_hosts_are_merged(self):
        self.train("3", rounds=[2000], profile="first")
        self.train("3", "8", rounds=[4000], profile="second")
        for _ in range(2):
            self.inspect("profile", "first", "second", "-o", "profile")
        sites = self.sites()
        self.assertEqual((sites["last<3>"]["policy"], len(sites["last<3>"]["runs"]), sites["last<8>"]["finding"]), ("cyclic", 2, "one-size"))
