"""PostgreSQL's caches of its catalog, which a backend never trims (https://github.com/pgbouncer/pgbouncer/issues/286).

Three pooled connections serve one tenant after another, each with ten tables of its own. The backends' memory is summed.
"""
import glob
import os
import subprocess
from collections.abc import Iterable

from harness import DIGEST, TMP, launch, measure, need, paced, scaled, until

PROGRAMS = glob.glob("/usr/lib/postgresql/*/bin")[0]
NOBODY = 65534 if os.geteuid() == 0 else None
TENANTS, TABLES = scaled(300), range(10)
COLUMNS = ", ".join(f"c{number} int default {number}" for number in range(30))

os.chdir(TMP)
subprocess.run([f"{PROGRAMS}/initdb", "-N", "-A", "trust", "-U", "owner", "--locale=C", "data"], check=True, stdout=subprocess.DEVNULL, user=NOBODY)
launch([f"{PROGRAMS}/postgres", "-D", "data", "-k", TMP, "-h", "", "-F", "-B", "16MB", "-c", "autovacuum=off", "-c", "log_min_messages=fatal"],
       as_user=NOBODY)
until(lambda: subprocess.run([f"{PROGRAMS}/pg_isready", "-qh", TMP, "-U", "owner", "-d", "postgres"]).returncode == 0, "the server never listened")


class Session:
    def __init__(self) -> None:
        self._client = subprocess.Popen([f"{PROGRAMS}/psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-h", TMP, "-U", "owner", "postgres"],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(self, query: str) -> str:
        assert self._client.stdin and self._client.stdout
        print(query + ";", file=self._client.stdin, flush=True)
        need(answer := self._client.stdout.readline(), "a query failed")
        return answer

    def close(self) -> None:
        self._client.communicate()


def serve(tenants: Iterable[int]) -> None:
    for tenant in tenants:
        for session in pool:
            for table in TABLES:
                DIGEST.update(session.ask(f"select * from t{tenant}.r{table} where id = {tenant * table} and c{table} >= 0").encode())


owner = Session()
for number in range(TENANTS):
    tables = (f"create table t{number}.r{table} (id int primary key, {COLUMNS}); insert into t{number}.r{table} (id) values ({number * table})"
              for table in TABLES)
    owner.ask("; ".join([f"create schema t{number}", *tables, "select 1"]))
owner.close()
pool = [Session() for _ in range(3)]
first, *others = (int(each.ask("select pg_backend_pid()")) for each in pool)
measure(first, lambda: serve(paced(range(TENANTS), 10)), lambda: serve(range(0, TENANTS, 7)), others)
for each in pool:
    each.close()
