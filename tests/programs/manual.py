"""Runs the manual's commands as they are written, each page as one script.

A block that is marked "sh long" takes minutes, and is not run.
"""
import re
import subprocess
import tempfile
from pathlib import Path

from support import BUILD, FIXTURES, ProgramTest, needs_userfaultfd

ROOT = FIXTURES.parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", page.read_text())}


class Manual(ProgramTest):
    def run_page(self, page):
        script = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", page.read_text()))
        self.dir = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.dir / "build").symlink_to(BUILD)
        (self.dir / "recipes").symlink_to(ROOT / "recipes")
        with tempfile.TemporaryFile("w+") as output:
            shell = self.start("bash", "-exo", "pipefail", "-c", f"trap 'jobs -p | xargs -r kill || :' EXIT\n{script}", wrap=[],
                               stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            status = shell.wait(200)
            output.seek(0)
            self.assertEqual(status, 0, f"{page.name}: {output.read()[-3000:]}")
        return script.count("\n")

    def test_commands(self):
        self.assertGreater(sum(self.run_page(page) for page in PAGES if page.name != "training.md"), 30)

    def test_links_and_options(self):
        for page in PAGES:
            for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
                target = page.parent / file if file else page
                self.assertTrue(target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {file}#{anchor}")
        helps = "".join(self.stanch(command, "--help").stdout for command in ("run", "train", "check", "why", "trace"))
        options = set(re.findall(r"\((RUNTIME_\w+)", helps))
        self.assertEqual(set(re.findall(r"(?m)^\| `(RUNTIME_\w+)`", (ROOT / "docs/running.md").read_text())), options)


@needs_userfaultfd
class Training(ProgramTest):
    def test_commands(self):
        self.assertGreater(Manual.run_page(self, ROOT / "docs/training.md"), 4)
