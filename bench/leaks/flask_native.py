"""A Flask service calls one native function from two lines, and forgets to free the result at one of them."""
import subprocess
from pathlib import Path

from harness import TMP, drive, scaled

LIBRARY = r"""
#include <stdlib.h>
#include <string.h>
char *render(int size, int letter) { return memset(calloc(1, size + 1), letter, size); }
void release(char *text) { free(text); }
"""
SERVICE = r"""
import ctypes, hashlib, os, sys
import flask
native = ctypes.CDLL(os.path.join(os.path.dirname(__file__), "render.so"))
native.render.restype = ctypes.c_void_p
app = flask.Flask("shop")

@app.get("/item/<int:number>")
def item(number):
    page = native.render(60000, 97 + number % 26)
    receipt = native.render(20000, 65 + number % 26)  # The leak.
    answer = {"page": ctypes.string_at(page, 50).decode(), "receipt": ctypes.string_at(receipt, 50).decode()}
    native.release(ctypes.c_void_p(page))
    return answer

client, total = app.test_client(), hashlib.sha256()
print("ready", os.getpid(), flush=True)
input()
for i in range(int(sys.argv[1])):
    total.update(client.get(f"/item/{i}").data)
    if i % 50 == 0:
        print(f"step {i}", flush=True)
        input()
print(total.hexdigest(), "done", sep="\n", flush=True)
sys.stdin.read()
"""
subprocess.run(["gcc", "-g", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", f"{TMP}/render.so"], input=LIBRARY, text=True, check=True)
Path(TMP, "shop.py").write_text(SERVICE)
drive(["/usr/bin/python3", f"{TMP}/shop.py"], scaled(10000))
