"""Reachable memory (https://github.com/maranda/metronome/issues/360).

A chat server leaves closed sessions in a shared table; this is a model of that, not the server. Lua's tables and
strings are in malloc, and its collector writes a mark into each on every cycle.
"""
from harness import drive, scaled

DRIVER = r"""
io.stdout:setvbuf("line")
print("ready " .. io.open("/proc/self/stat"):read("n"))
io.read()
local sessions, sum = {}, 0
for i = 1, COUNT do
  local session = { peer = ("host-%d.test"):format(i), stream = ("%040x"):format(i * 2654435761), queue = {}, hosts = {} }
  session.send = function(stanza) return #stanza + #session.peer end
  sessions[session] = true
  for k = 1, 12 do
    sum = (sum * 31 + session.send(("<message to='%s' id='%d'>hello</message>"):format(session.peer, k))) % 1000000007
  end
  session.closed = true
end
print(sum .. "\ndone")
io.read("a")
"""
drive(["/usr/bin/lua5.4", "-e", DRIVER.replace("COUNT", str(scaled(300000)))])
