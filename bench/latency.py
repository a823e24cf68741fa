"""The request latency of a Redis that leaks, while it spills. One client serves all contenders in short spells."""
import hashlib
import json
import random
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from contenders import BUILD, JEMALLOC, JEMALLOC_AGAIN, QUICK, QUICK_NOBODY, Contender, Result
from rows import Plan, Row, compare, share_turns
from servers import redis

CONTENDERS = (JEMALLOC, JEMALLOC_AGAIN, QUICK, QUICK_NOBODY)
TURNS, SPELLS, REQUESTS = 9, 80, 500  # Spells in a turn, and requests in a spell.
PERCENTILES = {"median": 0.5, "99th percentile": 0.99, "99.9th percentile": 0.999}


def spell(connection: socket.socket, first: int) -> Iterator[tuple[int, bytes]]:
    """Each request adds a job to a stream that nothing trims, and counts it in a live table. Yields nanoseconds and replies."""
    for job in range(first, first + REQUESTS):
        request = b"XADD jobs %d-1 body %s\r\nHINCRBY users %d 1\r\n" % (job, b"%08d" % job * 80, job * job % 5003)
        began, reply = time.perf_counter_ns(), b""
        connection.sendall(request)
        while reply.count(b"\n") < 3:
            if not (more := connection.recv(256)):
                raise ConnectionError("Redis closed the connection")
            reply += more
        yield time.perf_counter_ns() - began, reply


class Client:
    def __init__(self, connections: dict[Contender, socket.socket]) -> None:
        self._connections, self._jobs, self._order = connections, 0, random.Random(1)

    def turn(self, contenders: Sequence[Contender]) -> list[Result]:
        answers: dict[Contender, list[tuple[int, bytes]]] = {contender: [] for contender in contenders}
        for _ in range(SPELLS):
            for contender in self._order.sample(contenders, len(contenders)):
                answers[contender] += spell(self._connections[contender], self._jobs)
            self._jobs += REQUESTS
        digests = [hashlib.sha256(b"".join(reply for _, reply in each)).digest() for each in answers.values()]
        # The jobs differ from turn to turn, so the digest says only whether the contenders agree.
        return [{"digest": digest == digests[0], **{name: each[int(share * len(each))][0] / 1000 for name, share in PERCENTILES.items()}}
                for digest, each in zip(digests, [sorted(each) for each in answers.values()])]


def latency(plan: Plan) -> Iterator[Row]:
    """Requests to a Redis that is spilling."""
    if plan.only not in "redis-stream":
        return
    with ExitStack() as stack:
        servers = {contender: stack.enter_context(redis(contender)) for contender in CONTENDERS}
        connections = {contender: stack.enter_context(socket.socket(socket.AF_UNIX)) for contender in CONTENDERS}
        for contender, connection in connections.items():
            connection.connect(servers[contender].address)
        client = Client(connections)
        client.turn(CONTENDERS)  # Until it spills.
        runs = share_turns("redis-stream", CONTENDERS, TURNS * plan.repeat, client.turn)
        for measure, share in PERCENTILES.items():
            yield from compare("redis-stream", runs, measure, f"{measure}, us", 1.10 if share > 0.5 else None)
        for contender in QUICK, QUICK_NOBODY:
            status = json.loads(subprocess.check_output([BUILD / "stanch-inspect", "status", str(servers[contender].pid), "--json"]))
            yield Row("redis-stream", contender.name, "spilled meanwhile, MB", status["spilled_bytes"] / 2**20, at_least=100)
