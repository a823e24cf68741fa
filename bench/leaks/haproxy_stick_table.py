"""A stick table of HAProxy's whose entries never expire (the pattern of https://github.com/haproxy/haproxy/issues/2024).

Each session makes one request, and each insertion walks a tree that runs through the leak. As root, HAProxy changes its
user, after which its threads cannot be paused. At the end, some old sessions must still be counted.
"""
import os
import re
from pathlib import Path

from harness import DIGEST, TMP, WRAP, dial, launch, measure, need, paced, scaled, text

BATCH, SESSIONS = 200, scaled(2000) * 200
Path(TMP, "conf").write_text(f"""global
  maxconn 100
  {"user nobody" if os.geteuid() == 0 and "setpriv" not in WRAP else ""}
frontend site
  mode http
  timeout client 600s
  bind {TMP}/s
  stick-table type string len 128 size 50m store http_req_cnt,http_req_rate(1m),http_err_rate(1m),bytes_out_rate(1m),gpc0
  http-request track-sc0 req.hdr(session)
  http-request return status 200 content-type text/plain lf-string "<%[sc_http_req_cnt(0)]>"
""")
client, pid = dial(launch(["/usr/sbin/haproxy", "-db", "-f", f"{TMP}/conf"]), f"{TMP}/s")


def visit(sessions: range, count: bytes) -> None:
    client.sendall(b"".join(b"GET / HTTP/1.1\r\nhost: site\r\nsession: %s\r\n\r\n" % text(session, 36) for session in sessions))
    answers = b""
    while answers.count(b">") < len(sessions):
        need(more := client.recv(1 << 16), "the connection was closed")
        answers += more
    need(set(re.findall(rb"<(\d*)>", answers)) == {count}, "a session has the wrong count")
    DIGEST.update(answers)


def work() -> None:
    for first in paced(range(0, SESSIONS, BATCH), 12):
        visit(range(first, first + BATCH), b"1")


measure(pid, work, lambda: visit(range(0, SESSIONS, SESSIONS // BATCH), b"2"))
