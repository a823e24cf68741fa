"""Stock servers, each with a client that loads it."""
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from contenders import Contender, Result
from relay import Leg

NGINX = """daemon off; master_process off; pid pid; error_log stderr; events {{}}
http {{ access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
        server {{ listen 127.0.0.1:{port}; root .; }} }}"""
Address = str | tuple[str, int]


@dataclass(frozen=True)
class Server:
    pid: int
    address: Address
    client: list[str]
    read: Callable[[Leg], Result]  # The seconds and the digest of the client's run.


@contextmanager
def serving(command: list[str], directory: str, address: Address) -> Iterator[int]:
    with subprocess.Popen(command, cwd=directory, stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET) as client:
                    if client.connect_ex(address) == 0:
                        break
                time.sleep(0.01)
            yield server.pid
        finally:
            server.terminate()


@contextmanager
def redis(contender: Contender) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as directory:
        Path(directory).chmod(0o777)  # The contender may change the user.
        path = f"{directory}/socket"
        client = ["redis-benchmark", "-s", path, "-n", "80000", "-r", "100000", "-d", "100", "-P", "8", "-t", "set,get,hset,lpush,lpop", "--csv"]
        with serving([*contender.prefix, "redis-server", "--port", "0", "--unixsocket", path, "--save", ""], directory, path) as pid:
            yield Server(pid, path, client, lambda leg: {"seconds": leg.seconds(), "digest": len(leg.output.splitlines())})


def read_wrk(leg: Leg) -> Result:
    """It runs for a fixed time, so the figure is for 100,000 requests."""
    requests, = re.findall(rb"(\d+) requests in", leg.output)
    return {"seconds": leg.seconds() * 100_000 / int(requests), "digest": b"Non-2xx" in leg.output}


@contextmanager
def nginx(contender: Contender) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = unused.getsockname()
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "nginx.conf").write_text(NGINX.format(port=address[1]))
        Path(directory, "index.html").write_text("stanch " * 150)
        with serving([*contender.prefix, "/usr/sbin/nginx", "-e", "stderr", "-p", directory, "-c", "nginx.conf"], directory, address) as pid:
            yield Server(pid, address, ["wrk", "-t1", "-c32", "-d3", f"http://127.0.0.1:{address[1]}/index.html"], read_wrk)


SERVERS = {"redis": redis, "nginx": nginx}
