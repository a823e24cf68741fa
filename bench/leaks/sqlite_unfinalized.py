"""Forgotten memory in a program that uses SQLite (like https://github.com/meganz/sdk/pull/118).

The "no such row" path of a lookup returns without sqlite3_finalize, so the statement stays on the connection's list.
The table that is queried and updated is the live data.
"""
import subprocess

from harness import TMP, drive, scaled

SOURCE = r"""
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
static sqlite3 *db;
static void die(void) { fprintf(stderr, "sqlite: %s\n", sqlite3_errmsg(db)); exit(1); }
static void run(const char *sql) { if (sqlite3_exec(db, sql, 0, 0, 0)) die(); }
static long lookup(long id) {
    sqlite3_stmt *st;
    if (sqlite3_prepare_v2(db, "SELECT stock, name FROM item WHERE id = ?", -1, &st, 0)) die();
    sqlite3_bind_int64(st, 1, id);
    int rc = sqlite3_step(st);
    if (rc == SQLITE_DONE) return -1; /* the leak */
    if (rc != SQLITE_ROW) die();
    long value = sqlite3_column_int64(st, 0) + sqlite3_column_bytes(st, 1);
    sqlite3_finalize(st);
    return value;
}
int main(int argc, char **argv) {
    if (argc != 2 || sqlite3_open(":memory:", &db)) return 1;
    run("CREATE TABLE item(id INTEGER PRIMARY KEY, name TEXT, stock INT);"
        "WITH RECURSIVE n(i) AS (VALUES(0) UNION ALL SELECT i + 1 FROM n WHERE i < 29999)"
        "INSERT INTO item SELECT i, 'item ' || i, i % 91 FROM n");
    printf("ready %d\n", (int)getpid());
    fflush(stdout);
    char line[128];
    if (!fgets(line, sizeof line, stdin)) return 1;
    unsigned long sum = 0, state = 1;
    for (long i = 1, n = atol(argv[1]); i <= n; i++) {
        state = state * 48271 % 2147483647;
        sum = sum * 1000003 + lookup(state % 40000);
        if (i % 8 == 0) {
            snprintf(line, sizeof line, "UPDATE item SET stock = stock + 1 WHERE id = %lu", state % 30000);
            run(line);
        }
        if (i % 1000 == 0) {
            printf("%lx\nstep %ld\n", sum, i);
            fflush(stdout);
            getchar();
        }
    }
    puts("done");
    fflush(stdout);
    while (getchar() != EOF) {}
    return 0;
}
"""
subprocess.run(["gcc", "-O2", "-x", "c", "-", "-o", TMP + "/driver", "-lsqlite3"], input=SOURCE.encode(), check=True)
drive([TMP + "/driver"], scaled(560000))
