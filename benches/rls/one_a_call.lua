-- The usual way to limit with Redis, for comparison: one small script for each call.

local time = redis.call('TIME')
local now, limit, window = tonumber(time[1]), tonumber(ARGV[1]), tonumber(ARGV[2])
local used, finish = 0, now - now % window + window
local raw = redis.call('GET', KEYS[1])
if raw then
  used = struct.unpack('<d', raw)
end
redis.call('SET', KEYS[1], struct.pack('<d', used + 1), 'EX', finish - now)
return { used < limit and 1 or 0, limit - used - 1, finish - now }
