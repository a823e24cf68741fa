import random
import subprocess
import unittest

from support import BUILD, ProgramTest


class Node(ProgramTest):
    def test_buffers_timers_and_children(self):
        self.assert_same_output("node", "-e", """
            const kept = [];
            // It grows for a while, since Node's event loop rules out the pause that a quick leak would need.
            while (kept.length < 3000) {
              kept.push(Buffer.alloc(16384, kept.length % 251));
              if (kept.length % 4 == 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
            }
            process.stdin.resume().on('end', () => setTimeout(() => {
              const hash = require('crypto').createHash('sha256');
              hash.update(require('child_process').execSync('cat', {input: kept[1500]}));
              require('zlib').gzip(Buffer.concat(kept), (error, packed) => console.log(hash.update(packed).digest('hex')));
            }, 100));""")


class Java(ProgramTest):
    def test_direct_buffers_and_null_checks(self):
        (self.dir / "Main.java").write_text("""
            import java.nio.ByteBuffer;
            public class Main {
              public static void main(String[] arguments) throws Exception {
                ByteBuffer[] kept = new ByteBuffer[3000];
                for (int i = 1; i < kept.length; i++) kept[i] = ByteBuffer.allocateDirect(16384).putInt(i * 4, i);
                System.in.read();
                System.gc();
                long sum = 0;
                for (int i = 0; i < 3_000_000; i++) {
                  try { sum += kept[i % 3000].getInt(i % 3000 * 4); } catch (NullPointerException e) { sum++; }
                }
                System.out.println(sum + " " + new ProcessBuilder("true").start().waitFor());
              }
            }""")
        self.assert_same_output("java", "Main.java")


class Gcc(ProgramTest):
    def test_the_object_is_the_same(self):
        (self.dir / "source.cpp").write_text('#include <bits/stdc++.h>\nint main() { std::map<int, std::string>{{1, ""}}; }')
        # The labels give the assembler a symbol table to sit on while it waits for more input.
        self.assert_same_output("sh", "-c", """
            (g++ -std=c++20 -O2 -S -o - source.cpp; seq -f 'label%.0f: nop' 200000; cat) | gcc -x assembler -c -o object - &&
            sha256sum object""")


class Git(ProgramTest):
    def test_import_repack_and_check(self):
        words = random.Random(1)
        with open(self.dir / "stream", "w") as stream:
            for commit in range(3):
                stream.write(f"commit refs/heads/main\ncommitter A <a@example.org> {commit} +0000\ndata 1\nm\n")
                for file in range(1500):
                    text = random.Random(file).randbytes(4000).hex() + words.randbytes(100).hex()
                    stream.write(f"M 644 inline {file}\ndata {len(text)}\n{text}\n")
        subprocess.run("git init -q -b main && git fast-import --quiet < stream", shell=True, check=True, cwd=self.dir)
        # Each version of a file is a delta on another, so cat-file fills its cache, and then waits for more input.
        self.assert_same_output("sh", "-c", """
            git repack -adfq --threads=2 && git fsck --strict &&
            (git rev-list --objects --all | cut -c1-40; cat) | git cat-file --batch | sha256sum && git log --raw""")


class Valgrind(ProgramTest):
    def test_a_leak_runs_to_its_end_and_the_log_says_why_it_stays(self):
        result = self.run_to_end("valgrind", "-q", "--tool=none", "--trace-children=yes", "env", f"LD_PRELOAD={BUILD / 'libstanch.so'}",
                                 BUILD / "tests/steady", 64)
        self.assertIn("intact", result.stdout)
        self.assertEqual(result.stderr.count("Valgrind cannot run"), 1, result.stderr[-2000:])


if __name__ == "__main__":
    unittest.main()
