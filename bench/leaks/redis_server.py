"""A stock Redis on a unix socket."""
import subprocess
from typing import Any

from harness import DIGEST, TMP, dial, launch, need

_server = launch(["/usr/bin/redis-server", "--port", "0", "--unixsocket", TMP + "/s", "--save", "",
                  "--appendonly", "no", "--dir", TMP, "--daemonize", "no"], stdout=subprocess.DEVNULL)
_sock, pid = dial(_server, TMP + "/s")
_replies = _sock.makefile("rb", 1 << 16)


def _reply() -> Any:
    line = _replies.readline()
    kind = line[:1]
    if kind == b"$":
        n = int(line[1:])
        return None if n < 0 else _replies.read(n + 2)[:-2]
    if kind == b"*":
        return [_reply() for _ in range(int(line[1:]))]
    need(kind in (b"+", b":"), line or "connection closed")
    return line[1:-2]


def call(*commands: list[bytes], digest: bool = True) -> list[Any]:
    _sock.sendall(b"".join(b"*%d\r\n" % len(c) + b"".join([b"$%d\r\n%s\r\n" % (len(a), a) for a in c])
                           for c in commands))
    out = [_reply() for _ in commands]
    if digest:
        DIGEST.update(repr(out).encode())
    return out


call([b"PING"])
