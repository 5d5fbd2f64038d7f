-- One exchange of the board; see store/board/exchange.rs.
--
-- KEYS[1] is a sorted set. Each record is a line of JSON, scored by its place: the microsecond at
-- which it came, or the next that was free. The first member is the board's epoch, and its score is
-- the last place that was given out, negated.
--
-- ARGV: a cursor, the size of a page, the number of fresh lines, those lines, and then stale ones.
-- Returns the time, the epoch or '', the last place before this call, a new cursor, and a page.

local key, cursor, size, fresh = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- While there is no board, this takes no command that counting does not.
if fresh == 0 and redis.call('ZCARD', key) == 0 then
  return { now, '', 0, 0 }
end

local function text(number)
  return string.format('%d', number)
end

local first = redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')
local epoch, before = 'epoch:' .. text(now), 0
if first[1] and tonumber(first[2]) < 0 then
  epoch, before = first[1], -first[2]
end

local head = before
if fresh > 0 then
  head = math.max(before + 1, now) + fresh - 1
  redis.call('ZADD', key, text(-head), epoch)
  for index = 1, fresh do
    redis.call('ZADD', key, 'NX', text(head - fresh + index), ARGV[3 + index])
  end
end
if #ARGV > 3 + fresh then
  -- An ACL that denies it only leaves the lines for longer.
  redis.pcall('ZREM', key, unpack(ARGV, 4 + fresh))
end

local page = redis.call('ZRANGE', key, '(' .. cursor, '+inf', 'BYSCORE', 'LIMIT', 0, size)
local reply = { now, epoch, before, head, unpack(page) }
if #page == tonumber(size) then
  local last = redis.call('ZRANGE', key, '(' .. cursor, '+inf', 'BYSCORE', 'LIMIT', size - 1, 1,
    'WITHSCORES')
  reply[4] = tonumber(last[2])
end
return reply
