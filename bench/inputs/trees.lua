-- Short-lived trees and strings, beside one tree that stays.
local function tree(depth)
  return depth == 0 and {} or { tree(depth - 1), tree(depth - 1) }
end
local function count(node)
  return node[1] and 1 + count(node[1]) + count(node[2]) or 1
end

local kept, total = tree(15), 0
for turn = 1, 400 do
  local words = {}
  for index = 1, 500 do words[index] = "word " .. turn * index end
  total = total + count(tree(11)) + #table.concat(words)
end
print(total + count(kept))
