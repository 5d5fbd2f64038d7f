-- How every script starts: it takes the time and fetches its keys. Then come the algorithms that it
-- needs, and the files that do its work. script.rs lists the files of each, and tells what goes in
-- and what comes out.

local call, floor, pack, unpack_struct = redis.call, math.floor, struct.pack, struct.unpack
-- Keys that are not declared stand before the input.
local declared = #KEYS > 0
local keys, key_count = declared and KEYS or ARGV, declared and #KEYS or #ARGV - 1
local input = ARGV[#ARGV]
local time_of_day = call('TIME')
local now = time_of_day[1] * 1000000 + time_of_day[2]

-- The values of all keys from before the run.
local reply
if declared then
  -- Lua's stack takes only so many arguments.
  reply = call('MGET', unpack(keys, 1, key_count < 4000 and key_count or 4000))
  for place = 4001, key_count do
    reply[place] = call('GET', keys[place])
  end
else
  -- Each command must keep to one slot, and fails if its key has moved or may be about to. Then all
  -- keys of that hash tag count as ELSEWHERE, and none of them is stored.
  local try, moved = redis.pcall, nil
  reply = {}
  for place = 1, key_count do
    local raw = try('GET', keys[place])
    reply[place] = raw
    -- An error is a table with no items. An empty value loses nothing by going the same way.
    if raw and #raw == 0 then
      moved = moved or {}
      moved[string.match(keys[place], '{.-}') or place] = true
    end
  end
  for place = 1, moved and key_count or 0 do
    if moved[string.match(keys[place], '{.-}') or place] then
      reply[place] = ELSEWHERE
    end
  end
end
