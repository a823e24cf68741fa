"""The HTML page, metrics and heap profiles in the tools that read them, and Stanch as it is installed."""
import html
import json
import os
import re
import shutil
import subprocess

from support import BUILD, FIXTURES, ProgramTest, spilled_bytes

ROOT = FIXTURES.parents[1]
AWKWARD = "<b>\"a\\'&é"
MEASURE = """<iframe src="page.html" width="{width}" height="3000"></iframe><pre id="out"></pre><script>
onload = () => {{
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  out.textContent = JSON.stringify({{
    text: page.body.textContent, title: page.title, tags: all("body *").map(each => each.tagName),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    areas: Object.fromEntries(all("polygon").map(each => [each.getAttribute("class"), each.getBBox().height])),
    flames: Object.fromEntries(all(".flame p").map(each => [each.textContent, each.offsetWidth]).sort((a, b) => a[1] - b[1])),
    cells: all(".map .spilled").filter(each => each.offsetWidth > 0).length, ...explore()}});
  function explore() {{
    const search = page.querySelector("input"), frames = all(".flame p"), last = frames.at(-1);
    if (!search) return {{}};
    search.value = "ADD_item";
    search.dispatchEvent(new Event("input"));
    const before = last.offsetWidth;
    last.click();
    return {{found: all(".found > p").map(each => each.textContent), zoom: [before, last.offsetWidth, frames[0].offsetWidth]}};
  }}
}};</script>"""


class Exports(ProgramTest):
    def serve(self):
        """A leaking service with an awkward name, once most of its leak is on disk."""
        program = shutil.copy(BUILD / "tests/service", self.dir / AWKWARD)
        process = self.start(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enterContext(process.stdin)
        self.enterContext(process.stdout).readline()
        self.eventually(lambda: spilled_bytes(process.pid) > 80 << 20, "the leak was not spilled")
        return process.pid

    def render(self, width=1100):
        (self.dir / "measure.html").write_text(MEASURE.format(width=width))
        dom = self.run_to_end("chromium", "--headless", *["--no-sandbox"] * (os.geteuid() == 0), "--disable-gpu", "--no-first-run", "--disable-component-update",
                              "--allow-file-access-from-files",
                              "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND",
                              f"--user-data-dir={self.dir}/browser", "--dump-dom", (self.dir / "measure.html").as_uri()).stdout
        return json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dom, re.S)[1]))

    def test_the_page_shows_the_leak_in_a_browser(self):
        self.inspect("report", self.serve(), "--profile", FIXTURES / "example.profile", "-o", "page.html")
        self.assertNotRegex((self.dir / "page.html").read_text(), r"src=|href=|url\(")
        page = self.render()
        self.assertIn(AWKWARD, page["title"])
        self.assertNotIn("B", page["tags"])
        self.assertGreater(page["areas"]["spilled"], 100)
        self.assertGreater(page["flames"]["shop::Basket::add_item(unsigned long)"], 0.7 * page["flames"]["all sites"])
        self.assertGreater(page["areas"]["site1"], 100)
        self.assertEqual(set(page["found"]), {"shop::Basket::add_item(unsigned long)"})
        self.assertTrue(page["zoom"][0] < page["zoom"][1] == page["zoom"][2], page["zoom"])
        self.assertGreater(page["cells"], 500)
        self.assertIn("A leak, kept out of RAM.", page["text"])
        self.assertIn("nothing points to 3997 of the 4000 objects", page["text"])

    def test_users_text_stays_text_on_a_narrow_page_with_dropped_writes(self):
        (self.dir / "<q>.c").write_text('void f(void) __asm__("\\"<img onerror=x>\\""); int* null; void f(void) { *null = 1; }\nint main() { f(); }')
        self.run_to_end("clang", "-g", "<q>.c", "-o", "<u>")
        self.stanch("run", "--mode=enforce", "--report=saved", "--", "./<u>")
        self.inspect("report", "saved", "-o", "page.html")
        page = self.render(width=400)
        self.assertIn("<img onerror=x>", page["text"])
        self.assertIn("<q>.c:1", page["text"])
        self.assertRegex(page["text"], "dropped writes1")
        self.assertFalse({"IMG", "U", "Q"} & set(page["tags"]))
        self.assertEqual(page["overflow"], 0)

    def test_promtool_accepts_the_metrics_and_the_alerts_fire(self):
        pid = self.serve()
        self.inspect("metrics", "-o", "stanch.prom")
        for text in (self.dir / "stanch.prom").read_text(), self.inspect("metrics", pid, pid):
            self.run_to_end("promtool", "check", "metrics", input=text)
            spilled, = re.findall(rf'^stanch_spilled_bytes{{pid="{pid}",.*}} (\d+)$', text, re.M)
            self.assertGreater(int(spilled), 50 << 20)
            self.assertRegex(text, rf'stanch_site_live_bytes{{pid="{pid}",.*add_item')
        for name in re.findall(r"stanch_\w+", (ROOT / "recipes/prometheus/stanch.rules.yml").read_text()):
            self.assertIn(f"\n{name}{{", text)
        self.run_to_end("promtool", "test", "rules", FIXTURES / "alerts.yml")
        self.assertIn("No such file", self.inspect("metrics", pid, "-o", "absent/stanch.prom", status=1))

    def test_pprof_opens_the_heap_profile(self):
        self.inspect("pprof", self.serve(), "-o", "heap.pb.gz")
        for kind in ("inuse_space", "spilled_space"):
            table = self.run_to_end("go", "tool", "pprof", "-top", "-lines", "-unit=MB", f"-sample_index={kind}", "heap.pb.gz").stdout
            size, place = re.search(r"cum%\s+([\d.]+)MB.*% +(.*)", table).groups()
            self.assertGreater(float(size), 60)
            self.assertRegex(place, r"shop::Basket::add_item.*service.cpp:\d+")


class Installed(ProgramTest):
    def check_tree(self, prefix):
        process = self.start(BUILD / "tests/service", wrap=[prefix / "bin/stanch", "run", "--stale-ms=5", "--"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        self.enterContext(process.stdin)
        self.eventually(lambda: spilled_bytes(process.pid) > 50 << 20, "the leak was not spilled")
        self.assertIn(str(prefix / "lib/libstanch.so"), self.run_to_end("cat", f"/proc/{process.pid}/maps").stdout)
        self.assertIn("add_item", self.run_to_end(prefix / "bin/stanch-inspect", "sites", process.pid).stdout)
        self.assertIn("at lose_a_list", self.run_to_end(prefix / "bin/stanch", "check", self.compile("lost.c")).stderr)
        self.assertTrue((prefix / "include/stanch.h").exists())

    def test_an_installed_tree_can_be_moved_and_has_its_manual_and_completion(self):
        self.run_to_end("cmake", "--install", BUILD, "--prefix", self.dir / "first")
        prefix = (self.dir / "first").rename(self.dir / "second place")
        self.check_tree(prefix)
        for tool, words, expected in (("stanch", "ch", "check"), ("stanch", "run --spill-l", "--spill-limit"), ("stanch", "run -- sqlite3", "sqlite3"),
                                      ("stanch-inspect", "graph --che", "--check")):
            page = self.run_to_end("man", "--warnings", "-l", prefix / f"share/man/man1/{tool}.1.gz", MANWIDTH=200)
            self.assertEqual(page.stderr, "")
            self.assertIn("RUNTIME_STALE_MS" if tool == "stanch" else "--at MOMENT", page.stdout)
            script = f'. "$0"; COMP_WORDS=({tool} {words}); COMP_CWORD={len(words.split())}; _{tool} {tool} {words.split()[-1]}; echo "${{COMPREPLY[0]}}"'
            self.assertEqual(self.run_to_end("bash", "-c", script, prefix / "share/bash-completion/completions" / tool).stdout, expected + "\n")

    def test_the_package_works_when_it_is_only_unpacked(self):
        self.run_to_end("cpack", "--config", BUILD / "CPackConfig.cmake", "-B", self.dir)
        package, = self.dir.glob("stanch_*.deb")
        self.assertIn("libzydis", self.run_to_end("dpkg-deb", "--field", package, "Depends").stdout)
        self.run_to_end("dpkg-deb", "--extract", package, "unpacked")
        self.check_tree(self.dir / "unpacked/usr")
        archive, = self.dir.glob("stanch-*.tar.gz")
        self.run_to_end("tar", "-xf", archive)
        self.check_tree(self.dir / archive.name.removesuffix(".tar.gz"))

    def test_the_library_needs_only_glibc(self):
        header = self.run_to_end("objdump", "-p", BUILD / "libstanch.so").stdout
        self.assertLessEqual(set(re.findall(r"NEEDED +(\S+)", header)), {"libc.so.6", "libm.so.6", "libdl.so.2", "libpthread.so.0", "ld-linux-x86-64.so.2"})
        # Copies that look for a Zydis that is nowhere.
        for name in ("libstanch.so", "stanch"):
            (self.dir / name).write_bytes((BUILD / name).read_bytes().replace(b"libZydis.so", b"libZydiz.so"))
            (self.dir / name).chmod(0o755)
        self.assertRegex(self.run_to_end("./stanch", "doctor", status=None).stdout, "emulator +no +libZyd")
        self.run_to_end("./stanch", "run", "--stale-ms=5", BUILD / "tests/leaker")
        (self.dir / "stanch-inspect").symlink_to(BUILD / "stanch-inspect")
        self.assertIn("at lose_a_list", self.run_to_end("./stanch", "check", self.compile("lost.c")).stderr)
