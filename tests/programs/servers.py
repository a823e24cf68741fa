import re
import signal
import subprocess
import unittest

from support import ProgramTest, family, needs_root, spilled_bytes


def value(key, size):
    return (b"%08d" % key) * (size // 8)


class Redis(ProgramTest):
    def serve(self, **options):
        server = self.start("redis-server", "--port", 0, "--unixsocket", self.dir / "s", "--save", "", "--dir", self.dir,
                            "--enable-debug-command", "yes", stdout=subprocess.DEVNULL, **options)
        self.eventually(lambda: self.ask("PING") == "PONG", "Redis never answered")
        return server

    def ask(self, *command):
        return subprocess.run(["redis-cli", "-s", self.dir / "s", *map(str, command)], capture_output=True,
                              text=True).stdout.strip()

    def test_a_dump_saved_while_spilled_loads_whole(self):
        server = self.serve()
        self.ask("DEBUG", "POPULATE", 60_000, "key", 1000)
        digest = self.ask("DEBUG", "DIGEST")
        self.assertRegex(digest, "^[0-9a-f]{40}$")
        self.eventually(lambda: spilled_bytes(server.pid) > 30 << 20, "nothing was spilled")
        self.assertIn("started", self.ask("BGSAVE"))
        self.ask("FLUSHDB")  # The parent frees everything while the child is still writing it.
        self.ask("DEBUG", "POPULATE", 30_000, "other", 1000)
        self.eventually(lambda: "rdb_bgsave_in_progress:0" in self.ask("INFO"), "the save never ended")
        self.ask("SHUTDOWN", "NOSAVE")
        self.assertEqual(server.wait(30), 0)
        self.serve(wrap=[])
        self.assertEqual(self.ask("DEBUG", "DIGEST"), digest)


class Memcached(ProgramTest):
    def test_values_survive_after_it_drops_root(self):
        server = self.start("memcached", "-u", "nobody", "-s", self.dir / "s", "-m", 256, "-t", 4)
        client = self.connect("s")
        for key in range(10_000):
            client.write(b"set k%d 0 0 4000 noreply\r\n%s\r\n" % (key, value(key, 4000)))
        client.flush()
        self.eventually(lambda: spilled_bytes(server.pid) > 10 << 20, "nothing was spilled")
        for key in range(10_000):
            client.write(b"get k%d\r\n" % key)
            client.flush()
            self.assertEqual([client.readline() for _ in range(3)][1], value(key, 4000) + b"\r\n")
        server.terminate()
        self.assertEqual(server.wait(30), 0)


class Nginx(ProgramTest):
    KEYS = 4000

    def configure(self, greeting):
        """The large map makes the master's heap grow. The workers inherit it, and look entries up."""
        entries = "".join(f"/{key} {value(key, 2000).decode()};" for key in range(self.KEYS))
        temporary = "".join(f"{kind}_temp_path {self.dir};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (self.dir / "nginx.conf").write_text(f"""
            daemon off; worker_processes 2; pid {self.dir}/pid; events {{}}
            http {{ access_log off; {temporary} map_hash_max_size 65536; map $uri $answer {{ {entries} }}
                    server {{ listen unix:{self.dir}/s; return 200 "{greeting} $answer"; }} }}""")

    def get(self, key):
        with self.connect("s") as client:
            client.write(b"GET /%d HTTP/1.0\r\n\r\n" % key)
            client.flush()
            return client.read().partition(b"\r\n\r\n")[2]

    def test_workers_serve_through_reloads(self):
        master = None
        for greeting in ("first", "second", "third"):
            self.configure(greeting)
            if master:
                master.send_signal(signal.SIGHUP)
            else:
                master = self.start("/usr/sbin/nginx", "-e", self.dir / "errors", "-c", self.dir / "nginx.conf")
            self.eventually(lambda: self.get(0).startswith(greeting.encode()), "the reload never happened")
            self.eventually(lambda: len(family(master.pid)) == 3, "the old workers never left")
            for key in range(0, self.KEYS, 40):
                self.assertEqual(self.get(key), greeting.encode() + b" " + value(key, 2000))
        self.assertIn("stanch-keeper", subprocess.getoutput(f"cat /proc/{master.pid}/task/*/comm"))
        master.send_signal(signal.SIGQUIT)
        self.assertEqual(master.wait(30), 0)
        self.assertNotRegex((self.dir / "errors").read_text(), "alert|emerg|crit|exited on signal")


@needs_root
class Haproxy(ProgramTest):
    def test_a_worker_that_forbids_itself_threads_is_protected(self):
        (self.dir / "haproxy.cfg").write_text(f"""
            global\n user nobody\n maxconn 100\n stats socket {self.dir}/s level admin
            backend kept\n stick-table type string len 2000 size 1m store gpc0\n""")
        log = self.enterContext(open(self.dir / "log", "w+"))
        master = self.start("/usr/sbin/haproxy", "-W", "-f", "haproxy.cfg", stderr=log)

        def ask(commands):
            with self.connect("s") as client:
                client.write(b"prompt\n" + b"".join(command + b"\n" for command in commands) + b"quit\n")
                client.flush()
                return client.read()
        for first in range(0, 20_000, 100):
            ask(b"set table kept key %s data.gpc0 %d" % (value(key, 16), key) for key in range(first, first + 100))
        self.eventually(lambda: any(spilled_bytes(each) > 20 << 20 for each in family(master.pid)), "nothing was spilled")
        table = ask([b"show table kept"])
        self.assertEqual(sorted(re.findall(rb"key=(\d+) .*gpc0=(\d+)", table)), [(value(key, 16), b"%d" % key) for key in range(20_000)])
        self.assertNotIn("cannot start", (self.dir / "log").read_text())


if __name__ == "__main__":
    unittest.main()
