"""Reachable memory (https://github.com/maranda/metronome/issues/360).

A chat server leaves closed sessions in a shared table; this is a model of that, not the server. Lua's tables and
strings are in malloc, and its collector writes a mark into each on every cycle.
"""
from harness import TMP, drive, scaled

with open(TMP + "/chat.lua", "w") as source:
    source.write(r"""
io.stdout:setvbuf("line")
print("ready " .. io.open("/proc/self/stat"):read("n"))
io.read()
local sessions, sum = {}, 0
for i = 1, tonumber(arg[1]) do
  local session = { peer = ("host-%d.test"):format(i), stream = ("%040x"):format(i * 2654435761), queue = {}, hosts = {} }
  session.send = function(stanza) return #stanza + #session.peer end
  sessions[session] = true
  for k = 1, 12 do
    sum = (sum * 31 + session.send(("<message to='%s' id='%d'>hello</message>"):format(session.peer, k))) % 1000000007
  end
  session.closed = true
  if i % 500 == 0 then print("step " .. i); io.read() end
end
print(sum .. "\ndone")
io.read("a")
""")
drive(["/usr/bin/lua5.4", TMP + "/chat.lua"], scaled(300000))
