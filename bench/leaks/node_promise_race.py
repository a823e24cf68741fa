"""Reachable memory (https://github.com/nodejs/node/issues/17469).

A consumer races each job against a shutdown promise that never settles, so every job's result stays in the V8 heap.
"""
from harness import drive, scaled

DRIVER = r"""
const { createHash } = require("crypto");
const shutdown = new Promise(() => {});
globalThis.shutdown = shutdown;
const job = async (i) => JSON.parse(JSON.stringify({ id: i, user: "u" + (i % 977), note: ("n" + i).padEnd(300, "abc") }));
console.log("ready " + process.pid);
process.stdin.once("data", async () => {
  const sum = createHash("sha256");
  for (let i = 0; i < +process.argv[1]; i++) {
    sum.update((await Promise.race([job(i), shutdown])).note);
    if (i % 500 == 0) await new Promise((go) => { process.stdin.once("data", go); console.log("step " + i); });
  }
  console.log(sum.digest("hex") + "\ndone");
});
"""
drive(["/usr/bin/node", "-e", DRIVER], scaled(260000), usual=5)
