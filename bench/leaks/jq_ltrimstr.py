"""Lost memory, through a bug in jq 1.6 (https://github.com/jqlang/jq/pull/2977).

ltrimstr and rtrimstr on a non-string, here a log field that is absent, drop an error value without freeing it.
A live table for each user is rewritten all the time.
"""
from harness import DIGEST, launch_piped, measure, need, paced, scaled

FILTER = """
foreach inputs as $r ({};
  if $r.report then . else
    .[$r.user] = [(.[$r.user][0] // 0) + $r.bytes,
                  ($r.path | ltrimstr("/api")),
                  ($r.referer | ltrimstr("https://") | ltrimstr("www.") | rtrimstr("/")),
                  ($r.auth | ltrimstr("Bearer "))]
  end;
  if $r.report then . else empty end)
"""
BATCHES, PER_BATCH = scaled(30), 20000
proc, to_jq, from_jq = launch_piped(["/usr/bin/jq", "-ncS", "--unbuffered", FILTER])


def report(records: bytes) -> None:
    to_jq.write(records + b'{"report":true}\n')
    to_jq.flush()
    line = from_jq.readline()
    need(line, "jq died")
    DIGEST.update(line)


def work() -> None:
    for b in paced(range(BATCHES)):
        report(b"".join(b'{"user":"u%d","bytes":%d,"path":"/api/item/%d"%s}\n' % (
            i * i % 4001, i % 1499, i, b',"referer":"https://www.shop.test/"' if i % 10 == 0 else b"")
            for i in range(b * PER_BATCH, (b + 1) * PER_BATCH)))


report(b"")
measure(proc.pid, work)
to_jq.close()
need(proc.wait() == 0, "jq exit status %s" % proc.returncode)
