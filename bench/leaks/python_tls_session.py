"""Lost memory, through a bug in Python 3.11.2 (https://github.com/python/cpython/issues/116810).

Each read of SSLSocket.session loses a copy of the OpenSSL session, with its parsed peer certificate. The program is a
mutual-TLS http.server on a unix socket, which counts requests for each session.
"""
import os
import ssl
import subprocess

from harness import DIGEST, TMP, dial, launch, measure, need, paced, scaled

SERVER = r"""
import collections, http.server, socketserver, ssl, sys
tmp = sys.argv[1]
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(tmp + "/cert", tmp + "/key")
tls.load_verify_locations(tmp + "/cert")
tls.verify_mode = ssl.CERT_REQUIRED
tls.maximum_version = ssl.TLSVersion.TLSv1_2
tls.options |= ssl.OP_NO_TICKET
hits = collections.Counter()

class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1
    def log_message(self, *args):
        pass
    def do_GET(self):
        session_id = self.connection.session.id
        hits[session_id] += 1
        body = ("%s is request %d of session %d\n" % (self.path, hits[session_id], len(hits))).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

server = socketserver.UnixStreamServer(tmp + "/s", Handler)
server.socket = tls.wrap_socket(server.socket, server_side=True)
server.serve_forever()
"""
subprocess.run(["/usr/bin/openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj",
                "/C=DE/ST=Berlin/L=Berlin/O=Bench/OU=Services/CN=localhost", "-addext", "subjectAltName=DNS:localhost",
                "-keyout", TMP + "/key", "-out", TMP + "/cert"], check=True, capture_output=True)
os.chmod(TMP + "/key", 0o644)  # The server may run as another user.
server = launch(["/usr/bin/python3", "-c", SERVER, TMP])
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
tls.load_verify_locations(TMP + "/cert")
tls.load_cert_chain(TMP + "/cert", TMP + "/key")


def visit(first: int, count: int) -> int:
    raw, pid = dial(server, TMP + "/s")
    with tls.wrap_socket(raw, server_hostname="localhost") as conn, conn.makefile("rb") as answers:
        for at in range(first, first + count, 10):  # ten pipelined requests at a time
            conn.sendall(b"".join(b"GET /item/%d HTTP/1.1\r\nHost: localhost\r\n\r\n" % i for i in range(at, at + 10)))
            for _ in range(10):
                need(answers.readline().startswith(b"HTTP/1.1 200"), "bad HTTP status")
                while answers.readline().strip():
                    pass
                DIGEST.update(answers.readline())
    return pid


measure(visit(0, 10), lambda: [visit(c * 500, 500) for c in paced(range(scaled(54)))])
