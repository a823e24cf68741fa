"""Thread stacks (https://github.com/LibVNC/libvncserver/issues/574).

A bug in the stock library: in background mode it starts a thread for each viewer and never joins it, so each
viewer that has left keeps a thread stack, which is an mmap of glibc's.
"""
import socket
import subprocess

from harness import DIGEST, TMP, launch_piped, measure, need, paced, scaled

SOURCE = r"""
#include <rfb/rfb.h>
int main(int argc, char **argv) {
  int none = 0;
  rfbLogEnable(0);
  rfbScreenInfoPtr screen = rfbGetScreen(&none, NULL, 64, 48, 8, 3, 4);
  screen->frameBuffer = calloc(64 * 48, 4);
  screen->listenInterface = htonl(INADDR_LOOPBACK);
  screen->port = atoi(argv[1]);
  screen->ipv6port = 0;
  screen->deferUpdateTime = 0;
  rfbInitServer(screen);
  rfbRunEventLoop(screen, -1, TRUE);
  puts("ready"); fflush(stdout);
  while (getchar() != EOF) {}
  _exit(0);
}
"""
subprocess.run(["gcc", "-O2", "-g", "-xc", "-", "-o", TMP + "/screen", "-lvncserver"], input=SOURCE.encode(), check=True)
with socket.create_server(("127.0.0.1", 0)) as probe:
    PORT = probe.getsockname()[1]
proc, to_server, from_server = launch_piped([TMP + "/screen", str(PORT)])
need(from_server.readline() == b"ready\n", "server did not start")


def work() -> None:
    for _ in paced(range(scaled(9000)), usual=5):
        with socket.create_connection(("127.0.0.1", PORT), 30) as viewer:
            viewer.sendall(b"RFB 003.008\n\x01\x01")
            DIGEST.update(viewer.makefile("rb").read(12 + 2 + 4 + 24))


measure(proc.pid, work)
to_server.close()
need(proc.wait() == 0, f"server exit status {proc.returncode}")
