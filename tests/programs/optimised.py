"""stanch why on optimised code: it names the statement that ran, or only the function, and it keeps to its budget."""
import random
import re
import shutil

from support import FIXTURES
from tracing import Findings, line_of

BUILDS = [(compiler, level) for compiler in ("gcc", "clang") for level in ("-O0", "-O2")]
PRELUDE = """#include <stdlib.h>
static volatile int sink, verbose;
__attribute__((noinline)) int kind(const void *object, int i) { return (object != &sink) * i + verbose; }
__attribute__((noinline)) void note(int code) { sink = code; }
#define FAIL(code) sink = code; if (verbose) note(code)
"""


def random_program(chance, functions):
    """Each function has several exits that look alike, and one that forgets to free. Returns the source and those lines."""
    lines, leaks = PRELUDE.splitlines(), {}
    for number in range(functions):
        exits = chance.randint(2, 6)
        leaky, holder = chance.randrange(exits), chance.choice(["char *volatile", "char *"])
        lines += [f"__attribute__((noinline)) int f{number}(int n) {{", "  if (kind(0, n) < 0) {", "    FAIL(1);", "    return -1;", "  }",
                  f"  {holder} object = calloc(1, {48 + number});"]
        for each in range(exits):
            report = chance.choice([[], [f"FAIL({400 + each});"], [f"note({each});"], [f"sink = {each};"], ["note(0);"]])
            body = report + ([] if each == leaky else ["free(object);"]) + [chance.choice(["return -1;", "return -1;", "return 0;", "goto out;"])]
            lines += [f"  if (kind(object, n) % {exits + 1} == {each}) {{", *(f"    {statement}" for statement in body)]
            leaks |= {f"f{number}": len(lines)} if each == leaky else {}
            lines += ["  }"]
        lines += ["  free(object);", "out:", "  note(n);", "  return 0;", "}"]
    calls = " ".join(f"sink = f{number}(n);" for number in range(functions))
    return "\n".join([*lines, f"int main(void) {{ for (int n = 0; n < 140; n++) {{ {calls} }} }}\n"]), leaks


class Lines(Findings):
    def test_each_shape_has_its_line(self):
        for compiler, level in BUILDS:
            for shape, function in ("inlined", "scan"), ("goto", "jump"), ("tail", "destroy"), ("borrowed", "answer"):
                with self.subTest(compiler=compiler, level=level, shape=shape):
                    first = self.findings(self.compile("optimised.c", level, compiler=compiler), shape)[0]["place"][0]
                    self.assertEqual((first["function"], first["line"]), (function, line_of("optimised.c", shape)))

    def test_an_inlined_function_that_hands_its_object_over_through_a_pointer_is_not_blamed(self):
        for compiler, level in BUILDS:
            with self.subTest(compiler=compiler, level=level):
                program = self.compile("optimised.c", level, "-DOPAQUE=", compiler=compiler)
                self.assertEqual(self.findings(program, "inlined")[0]["place"][0]["function"], "scan")

    def test_among_returns_that_share_their_code_none_is_named_that_did_not_run(self):
        source, leaks = random_program(random.Random(1), 24)
        (self.dir / "random.c").write_text(source)
        for compiler, level in BUILDS:
            with self.subTest(compiler=compiler, level=level):
                places = [each["place"][0] for each in self.findings(self.compile(self.dir / "random.c", level, compiler=compiler))
                          if each["how"] == "out-of-scope"]
                named = [(place["function"], place["line"]) for place in places if place["line"]]
                self.assertEqual([each for each in named if each not in leaks.items()], [])
                self.assertGreaterEqual(len(named), len(leaks) * (1 if level == "-O0" else 0.7))

    def test_without_the_source_only_the_function_is_named(self):
        copy = shutil.copy(FIXTURES / "optimised.c", self.dir)
        program = self.compile(copy, "-O2")
        (self.dir / "optimised.c").unlink()
        self.assertRegex(self.stanch("why", program, "inlined").stderr, r"lost at next_token \S*optimised.c\n.* The statement cannot be told")

    def test_a_finding_of_many_processes_is_printed_once(self):
        program = self.compile("optimised.c", "-O0")
        text = self.stanch("why", "--", "sh", "-c", f"for i in 1 2 3; do {program} goto; done").stderr
        self.assertEqual(re.findall(r"(\d+) blocks lost at jump", text), ["2001"])
        self.assertIn("the sum of 3 processes", text)
