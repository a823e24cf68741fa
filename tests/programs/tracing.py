"""stanch why, stanch trace and its graphs, reads of uninitialised bytes, and the public header."""
import json
import random
import re
import shutil
import subprocess

from support import BUILD, FIXTURES, ProgramTest, as_user, needs_root

SHAPES = {"global": ("global", "overwritten"), "field": ("rename_user", "overwritten"), "early": ("early", None),
          "container": ("drop_user", "container-freed"), "callback": ("fire_timers", "overwritten"), "ignored": ("ignored", "dropped")}


def line_of(source, name):
    lines = (FIXTURES / source).read_text().splitlines()
    return next(number for number, line in enumerate(lines, 1) if re.search(rf"// \w+: {name}$", line))


class Findings(ProgramTest):
    def findings(self, *command, flags=(), **options):
        result = self.stanch("why", "--json", *flags, "--", *command, **options)
        return json.loads(result.stderr)["processes"][0]["leaks"]


class Why(Findings):
    def test_each_shape_is_lost_at_its_line_or_in_its_function(self):
        for level in ("-O0", "-O2"):
            for shape, (function, how) in SHAPES.items():
                with self.subTest(level=level, shape=shape):
                    first = self.findings(self.compile("losses.c", level), shape)[0]
                    self.assertEqual((first["state"], first["place"][0]["function"]), ("lost", function))
                    self.assertGreaterEqual(first["blocks"], 198)
                    self.assertGreater(first["agreeing"], 3)
                    self.assertEqual(first["how"], how or first["how"])
                    if level == "-O0":
                        self.assertAlmostEqual(first["place"][0]["line"], line_of("losses.c", shape), delta=2)

    def test_lost_comes_before_forgotten_which_has_its_last_use_and_chain(self):
        text = self.stanch("why", "--", self.compile("losses.c", "-O0"), "forgotten,early").stderr
        used, lost = line_of("losses.c", "forgotten"), line_of("losses.c", "early")
        self.assertRegex(text, rf"(?s)8000 bytes in 200 blocks lost at early \S*losses.c:{lost}\n  \d+ of \d+ samples agree"
                               rf".*3200 bytes in 200 blocks forgotten, last used at close_entry \S*losses.c:{used}\n"
                               r".*Held by\s+the global journal\s+-> a chain of \d+ objects")

    def test_a_loss_in_cpp_is_put_at_the_programs_own_line(self):
        program = self.compile("losses.cpp", "-O0", compiler="g++")
        for shape in ("thrown", "erased", "cycle"):
            with self.subTest(shape):
                first = self.findings(program, shape)[0]
                self.assertAlmostEqual(int(first["statement"].split("losses.cpp:")[1]), line_of("losses.cpp", shape), delta=shape == "cycle")

    def test_threads_are_followed(self):
        first = self.findings(self.compile("losses.c", "-O0"), "threads")[0]
        self.assertEqual((first["place"][0]["function"], first["blocks"]), ("early", 800))

    def test_an_object_of_a_declared_pool_is_followed(self):
        first = self.findings(self.compile("losses.c", "-O0"), "in_pool")[0]
        self.assertEqual((first["place"][0]["line"], first["bytes"]), (line_of("losses.c", "in_pool"), 199 * 32))

    def test_sites_come_from_a_flag_or_a_profile(self):
        program = self.compile("losses.c", "-O0")
        only, = self.findings(program, "global,container", flags=["--site", "container"])
        self.assertEqual(only["place"][0]["function"], "drop_user")
        self.assertIn('nothing was allocated at the site "absent"', self.stanch("why", "--site", "absent", "--", program, "global").stderr)
        for rounds in (2000, 4000):
            self.stanch("train", "--profile=p", "--", program, "early", rounds)
        only, = self.findings(program, "global,early", flags=["--profile=p"])
        self.assertEqual(only["place"][0]["function"], "early")

    def test_findings_can_be_kept_and_the_status_is_the_commands(self):
        program = self.compile("losses.c", "-O0")
        text = self.stanch("why", "--trace=kept", "--", program, "global").stderr
        self.assertEqual(self.inspect("why", "kept"), text)
        self.assertIn("Nothing was lost or forgotten", self.stanch("why", "--", program, "nothing").stderr)
        self.stanch("why", "--", "sh", "-c", "exit 7", status=7)

    def test_jq_loses_its_error_in_ltrimstr_and_rtrimstr(self):
        places = []
        for function in ("ltrimstr", "rtrimstr"):
            first = self.findings("jq", f"{function}(1) | empty", input='"a"\n' * 3000)[0]
            self.assertEqual(first["state"], "lost")
            self.assertIn("libjq", first["place"][0]["module"])
            places.append(int(first["place"][0]["offset"], 16))
        self.assertNotEqual(*places)  # One allocation stack, and two places to fix.
        self.assertLess(abs(places[0] - places[1]), 2048)

    @needs_root
    def test_it_needs_no_privilege(self):
        for name in ("stanch", "stanch-inspect", "libstanch.so"):
            shutil.copy(BUILD / name, self.dir)
        text = self.run_to_end(*as_user(65534), "./stanch", "why", "--", self.compile("losses.c", "-O0"), "global").stderr
        self.assertIn("lost at global", text)


class Watchpoints(Findings):
    def test_a_hardware_watchpoint_sees_a_late_loss(self):
        if "watchpoints      yes" not in self.stanch("doctor", status=None).stdout:
            self.skipTest("hardware watchpoints do not fire here")
        first = self.findings(self.compile("losses.c", "-O0", "-DDELAY=3000000"), "callback", 20)[0]
        self.assertEqual(first["place"][0]["line"], line_of("losses.c", "callback"))


class Graphs(ProgramTest):
    def trace(self, *arguments, level="-O0", flags=()):
        result = self.stanch("trace", *flags, "--", self.compile("graphs.c", level), *arguments)
        return result.stdout

    def graph(self, *flags):
        return self.json("graph", "stanch.trace", *flags)

    def test_a_rolled_back_graph_equals_the_programs_own_snapshot(self):
        for seed, level in enumerate(("-O0", "-O2", "-O2")):
            snapshots = {}
            for line in self.trace("random", seed, level=level).splitlines():
                mark, kind, first, second = line.split()
                snapshots.setdefault(mark, set()).add((kind, int(first, 0), int(second, 0)))
            self.assertEqual(len(snapshots), 6)
            for mark, expected in snapshots.items():
                graph = self.graph("--at", mark, "--all")
                at = {node["id"]: int(node["address"], 16) for node in graph["nodes"]}
                nodes = {("node", at[node["id"]], node["size"]) for node in graph["nodes"]}
                edges = {("edge", at[edge["from"]] + edge["offset"], at[edge["to"]]) for edge in graph["edges"]}
                self.assertTrue(edges)
                self.assertEqual(nodes | edges, expected, (seed, mark))
        history = self.graph("--freed", "--all")["nodes"]
        for act in ("freed", "reuses", "moved_from"):
            self.assertTrue(any(node[act] for node in history), act)

    def test_a_check_names_the_act_after_which_a_list_stayed_broken(self):
        constraints = {"mirror": "mirror new_node+0 new_node+8", "cycle": "acyclic new_node+0",
                       "stray": "points new_node+0 new_node", "freed": "points new_node+0 new_node"}
        self.trace("list", "sound")
        self.assertEqual(self.inspect("graph", "stanch.trace", *(f"--check={each}" for each in constraints.values())).count("holds"), 4)
        for fault, constraint in constraints.items():
            with self.subTest(fault):
                self.trace("list", fault)
                output = self.run_to_end(BUILD / "stanch-inspect", "graph", "stanch.trace", "--json", "--check", constraint, status=3).stdout
                result, = json.loads(output)["constraints"]
                self.assertAlmostEqual(result["stack"][0]["line"], line_of("graphs.c", fault), delta=2 if fault == "mirror" else 0)
        self.assertIn("absent", self.inspect("graph", "stanch.trace", "--check", "acyclic absent+0", status=1))
        self.assertIn("acyclic", self.inspect("graph", "stanch.trace", "--check", "tidy new_node", status=1))

    def test_a_tree_has_its_types_fields_and_strings_before_its_teardown_and_folds_by_type(self):
        for compiler, level in ("gcc", "-O0"), ("gcc", "-O2"), ("clang", "-O2"):
            with self.subTest(compiler=compiler, level=level):
                program = self.compile("tree.c", level, "-fno-builtin", compiler=compiler)
                self.stanch("trace", program, "small")
                graph = self.graph()
                self.assertEqual(sorted((node["type"], node["text"]) for node in graph["nodes"]), [("expression", None)] * 7 + [("string", "plus")] * 7)
                self.assertEqual({edge["field"] for edge in graph["edges"]}, {"operands[0]", "operands[1]", "symbol.name"})
                self.stanch("trace", program, "large")
                graph = self.graph()
                self.assertEqual([(box["name"], box["nodes"]) for box in graph["boxes"]], [("expression", 511), ("string", 511)])
                self.assertEqual([(edge["field"], edge["count"]) for edge in graph["edges"]], [("operands[]", 510), ("symbol.name", 511)])
                self.assertEqual(self.inspect("graph", "stanch.trace", "--check=bounds *").split()[2], "holds")

    def test_a_check_covers_the_whole_trace_and_finds_overflows(self):
        def broken(fault, constraint):
            self.stanch("trace", self.compile("tree.c", "-O0", "-fno-builtin"), fault)
            output = self.run_to_end(BUILD / "stanch-inspect", "graph", "stanch.trace", "--json", "--check", constraint, status=3).stdout
            return json.loads(output)["constraints"][0]
        self.assertEqual(broken("last", "points parse+8 parse")["act"], "free")
        for fault, constraint in ("mended", "acyclic parse+0"), ("block", "bounds *"), ("piece", "bounds *"):
            with self.subTest(fault):
                self.assertEqual(broken(fault, constraint)["stack"][0]["line"], line_of("tree.c", fault))
        self.assertEqual([each["to"] is None for each in self.graph()["overflows"]], [False])

    def test_a_million_stores_are_compact_and_fold(self):
        self.trace("stores", 1_000_000, level="-O2")
        self.assertLess((self.dir / "stanch.trace").stat().st_size, 32_000_000)
        graph = self.graph()
        self.assertGreater(graph["end_time"], 1_000_000)
        self.assertEqual((graph["folded"], graph["complete"], graph["edges"][0]["count"]), (True, True, 1000))

    def test_the_trace_stops_at_its_limit_and_the_program_does_not(self):
        self.trace("stores", 100_000, flags=["--trace-limit=64K"])
        self.assertLessEqual((self.dir / "stanch.trace").stat().st_size, 65536)
        self.assertFalse(self.graph()["complete"])

    def test_graphviz_draws_it(self):
        self.trace("list", "freed")
        for flags, label in ([], "insert_after"), (["--fold=3"], "next x"):
            picture = self.run_to_end("dot", "-Tsvg", input=self.inspect("graph", "stanch.trace", *flags)).stdout
            self.assertIn(label, picture)

    def test_a_pool_is_split_as_it_declares_or_where_pointers_point(self):
        def kinds(*flags):
            return sorted((node["kind"], node["size"], bool(node["freed"])) for node in self.graph("--at=end", *flags)["nodes"])
        self.trace("pool", 0)
        self.assertEqual(kinds(), [("block", 16, False)] + [("part", 16, False)] * 3)
        self.assertEqual(kinds("--no-split"), [("block", 64, False)])
        self.trace("pool", 1)
        self.assertEqual(kinds(), [("block", 64, False)] + [("declared", 16, False)] * 3 + [("declared", 16, True)])

    def test_threads_lose_no_update_and_each_store_is_seen(self):
        self.trace("threads", level="-O2")
        events = self.graph("--events")["events"]
        counter = hex(int(events[0]["address"], 16) + 40)
        stores = [event for event in events if event["event"] == "store" and event["address"] == counter]
        self.assertEqual([int(event["value"], 16) for event in stores], list(range(1, 2001)))
        self.assertEqual(len({event["thread"] for event in stores}), 4)

    def test_system_calls_and_children_work_on_traced_objects(self):
        self.trace("calls")
        line = f"graphs.c:{line_of('graphs.c', 'read')}"
        self.assertTrue(any(event["event"] == "store" and event["statement"].endswith(line) for event in self.graph("--events")["events"]))

    def test_stock_programs_give_the_same_answers(self):
        for command in (["jq", "-nc", "[range(50) | {a: tostring}] | group_by(.a) | length"], ["sort", "/etc/passwd"],
                        ["sqlite3", ":memory:", "create table t(a); insert into t values (1), (2); select sum(a) from t"]):
            for mode in (["trace", "--trace-limit=1M"], ["why"]):
                self.assertEqual(self.stanch(*mode, "--", *command).stdout, self.run_to_end(*command).stdout)

    def test_a_damaged_trace_is_explained_or_read_and_never_crashes(self):
        self.trace("random", 1)
        whole = (self.dir / "stanch.trace").read_bytes()
        damaged = self.dir / "damaged"
        for content, words in ((b"", "not a Stanch trace"), (whole[:13] + b"\x09" + whole[14:], "version 9")):
            damaged.write_bytes(content)
            self.assertIn(words, self.inspect("graph", damaged, status=1))
        damaged.write_bytes(whole[:len(whole) // 2])
        self.assertFalse(self.json("graph", damaged)["complete"])
        for view in "graph", "why":
            self.assertIn("is cut short", self.run_to_end(BUILD / "stanch-inspect", view, damaged).stderr)
        self.assertEqual(self.run_to_end(BUILD / "stanch-inspect", "graph", "stanch.trace").stderr, "")
        chance = random.Random(7)
        for _ in range(40):
            content = bytearray(whole)
            content[chance.randrange(len(content))] = chance.randrange(256)
            damaged.write_bytes(content)
            self.assertIn(self.run_to_end(BUILD / "stanch-inspect", "graph", damaged, status=None).returncode, (0, 1))


class Hosts(ProgramTest):
    def test_what_blocks_signals_or_waits_in_the_kernel_survives_tracing(self):
        program = self.compile("awkward.c", "-O0")
        for case in self.run_to_end(program).stdout.split():
            for mode in (["why"], ["trace"], ["check", "--uninit"]):
                with self.subTest(case=case, mode=mode):
                    self.assertEqual(self.stanch(*mode, "--report=report", "--", program, case).stdout, "passed\n")
                    self.assertGreater(json.loads((self.dir / "report").read_text())["counters"]["traced_objects"], 0)
                    (self.dir / "report").unlink()


class Uninitialised(ProgramTest):
    def test_each_read_is_named_at_its_line_and_only_with_the_flag(self):
        program = self.compile("undefined.c", "-O0")
        for kind in ("branch", "grown", "copied"):
            with self.subTest(kind):
                text = self.stanch("check", "--uninit", "--", program, kind).stderr
                self.assertRegex(text, rf"(?i)uninitialised.*\n.*undefined.c:{line_of('undefined.c', kind)}\b")
        self.assertNotIn("ninitialised", self.stanch("check", "--", program, "branch").stderr)

    def test_padding_and_wide_string_reads_raise_no_alarm(self):
        for compiler in ("gcc", "clang"):
            for level in ("-O0", "-O2"):
                self.stanch("check", "--uninit", "--report=report", "--", self.compile("undefined.c", level, "-fno-builtin", compiler=compiler), "sound")
                report = json.loads((self.dir / "report").read_text())
                self.assertEqual(report["errors"], [], (compiler, level))
                self.assertGreater(report["counters"]["traps"], 70)


class Header(ProgramTest):
    def test_a_program_runs_with_and_without_the_runtime(self):
        (self.dir / "pool.c").write_text("""
            #include <stdio.h>
            #include <stdlib.h>
            #include "include/stanch.h"
            char* pool;
            static void fill(void) { int i; for (i = 1; i <= 10; ++i) stanch_pool_alloc(pool + 100 * i, 50); }
            int main(void) {
              pool = (char*)calloc(1, 4096);
              fill();
              stanch_pool_free(pool + 1000);
              stanch_mark("filled");
              return printf("%ld\\n", stanch_leak_scan()) < 0;
            }\n""")
        for compiler in (["gcc", "-std=c99"], ["g++", "-xc++"], ["clang", "-std=c11"]):
            subprocess.run([*compiler, "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{FIXTURES.parents[1]}", "pool.c", "-o", "pool"], cwd=self.dir, check=True)
            self.assertEqual(self.run_to_end("./pool").stdout, "-1\n")
            self.assertEqual(self.stanch("check", "--", "./pool").stdout, "450\n")
