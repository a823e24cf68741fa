"""Prepared statements that a client of MariaDB never closes (https://github.com/sysown/proxysql/issues/1546).

InnoDB has an io_uring, and opens its files for direct I/O. At the end, some of the old statements are run again.
"""
import os
import struct
import subprocess

from harness import DIGEST, TMP, dial, launch, measure, need, paced, scaled

OPTIONS = ["--no-defaults", f"--datadir={TMP}/data", "--innodb-log-file-size=8M", "--innodb-buffer-pool-size=16M", "--user=nobody"]
LOGIN, QUERY, PREPARE, EXECUTE = struct.pack("<IIB23x", 0x8200, 1 << 24, 8) + b"root\0\0", b"\x03", b"\x16", b"\x17"
COUNT = scaled(9000)

subprocess.run(["mariadb-install-db", *OPTIONS, "--skip-name-resolve", "--skip-test-db"], check=True, stdout=subprocess.DEVNULL)
server = launch(["/usr/sbin/mariadbd", *OPTIONS, "--skip-networking", "--skip-grant-tables", f"--socket={TMP}/s", f"--log-error={TMP}/log"],
                as_user=65534 if os.geteuid() == 0 else None, stderr=subprocess.DEVNULL)
client, pid = dial(server, f"{TMP}/s")
replies = client.makefile("rb")
statements: list[bytes] = []


def packet() -> bytes:
    body = replies.read(int.from_bytes(replies.read(4)[:3], "little"))
    need(body and body[0] != 0xff, body or "the server has ended")
    return body


def ask(request: bytes, end_markers: int = 0, sequence: int = 0) -> list[bytes]:
    client.sendall(struct.pack("<I", len(request) | sequence << 24) + request)
    answer = [packet()]
    while sum(each[0] == 0xfe and len(each) < 9 for each in answer) < end_markers:
        answer.append(packet())
    return answer


def execute(number: int) -> None:
    with_one_integer = struct.pack("<BIBBHi", 0, 1, 0, 1, 3, number % 2000)
    DIGEST.update(b"".join(ask(EXECUTE + statements[number] + with_one_integer, 2)))


def work() -> None:
    for number in paced(range(COUNT), 10):
        statements.append(ask(PREPARE + b"select id, total + %d, note from orders where id = ? and buyer <> %d" % (number, number), 2)[0][1:5])
        execute(number)


def readback() -> None:
    for number in range(0, COUNT, 7):
        execute(number)


packet()
ask(LOGIN, sequence=1)
for query in (b"create database shop", b"use shop", b"create table orders (id int primary key, buyer int, total int, note varchar(40))",
              b"insert into orders select seq, seq % 97, seq * 3, md5(seq) from seq_1_to_2000"):
    ask(QUERY + query)
measure(pid, work, readback)
