-- KEYS[1] is a sorted set of reports: lines of JSON, laid out in report.rs. Each is scored by its
-- place: the microsecond at which it came, or the next that was free.
--
-- ARGV `write`, the place of the line that it replaces or 0, and a line: returns its place, and
-- how many lines it has replaced.
-- ARGV `read` and a place: returns the time, the last place, and a page of later lines and places.

local LIFE_MILLIS, PAGE = 61 * 60 * 1000, 16
local key, time = KEYS[1], redis.call('TIME')
local now = time[1] * 1000000 + time[2]
-- An ACL that denies it stops only the reading.
local last = tonumber(redis.pcall('ZRANGE', key, -1, -1, 'WITHSCORES')[2]) or 0

local function text(number)
  return string.format('%d', number)
end

if ARGV[1] == 'read' then
  local page = redis.call('ZRANGE', key, '(' .. ARGV[2], '+inf', 'BYSCORE', 'LIMIT', 0, PAGE,
    'WITHSCORES')
  return { text(now), text(last), unpack(page) }
end

local place = math.max(now, last + 1)
local replaced = redis.call('ZREMRANGEBYSCORE', key, ARGV[2], ARGV[2])
redis.call('ZADD', key, text(place), ARGV[3])
redis.call('PEXPIRE', key, LIFE_MILLIS)
redis.call('ZREMRANGEBYSCORE', key, 1, text(now - 1000 * LIFE_MILLIS))
return { text(place), text(replaced) }
