-- KEYS[1] is a controller's hash: its `state`, and when its next step is `due`.
-- ARGV: the interval in milliseconds, then a new state to store, if there is one.
-- Returns the state, and 1 if the caller is to take the next step.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local interval, turn = tonumber(ARGV[1]), 0
local due = tonumber(redis.call('HGET', KEYS[1], 'due')) or 0
if ARGV[2] then
  redis.call('HSET', KEYS[1], 'state', ARGV[2])
elseif now >= due or due > now + interval then
  redis.call('HSET', KEYS[1], 'due', string.format('%d', now + interval))
  turn = 1
end
redis.call('PEXPIRE', KEYS[1], string.format('%d', 4 * interval + 60000))
return { redis.call('HGET', KEYS[1], 'state') or '', turn }
