"""A leak in Debian's Apache with ModSecurity (the symptom of https://github.com/owasp-modsecurity/ModSecurity/issues/1718).

At each graceful restart the parent unloads its modules and loads them again. GnuTLS comes with ModSecurity, and loses
about 110 KB of ASN.1 trees each time. Only the parent is measured.
"""
import os
import signal
import socket
from pathlib import Path

from harness import DIGEST, TMP, launch, measure, paced, scaled, until

with socket.create_server(("127.0.0.1", 0)) as unused:
    ADDRESS = unused.getsockname()
MODULES = [f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in ("mpm_prefork", "authz_core", "unique_id", "security2")]
Path(TMP, "conf").write_text("\n".join([
    *MODULES, f"Listen 127.0.0.1:{ADDRESS[1]}", "ServerName 127.0.0.1", "User www-data", "Group www-data", "ErrorLog /dev/null",
    f"PidFile {TMP}/pid", *(f"{setting} {TMP}" for setting in ("DefaultRuntimeDir", "DocumentRoot", "SecDataDir")),
    "StartServers 1", "MinSpareServers 1", "MaxRequestWorkers 2", "SecRuleEngine On", "SecStatusEngine Off", ""]))
parent = launch(["/usr/sbin/apache2", "-D", "FOREGROUND", "-d", TMP, "-f", f"{TMP}/conf"]).pid


def workers() -> set[str]:
    return set(Path(f"/proc/{parent}/task/{parent}/children").read_text().split())


def restart() -> None:
    old = workers()
    os.kill(parent, signal.SIGUSR1)
    until(lambda: workers() - old, "the restart failed")
    with socket.create_connection(ADDRESS, 60) as client:
        client.sendall(b"GET /missing HTTP/1.0\r\nhost: site\r\n\r\n")
        DIGEST.update(client.makefile("rb").readline())


def work() -> None:
    for _ in paced(range(scaled(1000)), 10):
        restart()


until(workers, "no worker started")
measure(parent, work)
