-- Runs steps on rolls; see roll.rs. Returns the time, then five numbers for each step.
--
-- A roll is a sorted set. An open ticket is scored by when it expires. One whose end is remembered
-- has that time rounded up to a millisecond, plus the end's mark, negated. The member 'expired'
-- counts those that did, so its score is below any time.

local call, input = redis.call, ARGV[1]
local time = call('TIME')
local now = time[1] * 1000000 + time[2]

local function text(number)
  return string.format('%d', number)
end

-- Returns how many tickets have expired since the roll was last used, and how many are open.
local function tidy(key)
  local lapsed = redis.pcall('ZREMRANGEBYSCORE', key, '1e12', text(now))
  if type(lapsed) == 'table' then
    -- A value of another type counts as none. Any other error comes again.
    if string.find(lapsed.err, 'WRONGTYPE') then
      call('DEL', key)
    end
    lapsed = call('ZREMRANGEBYSCORE', key, '1e12', text(now))
  end
  call('ZREMRANGEBYSCORE', key, text(-now), '0')
  local open = call('ZCOUNT', key, '1e12', '+inf')
  if lapsed > 0 then
    call('ZADD', key, 'INCR', text(lapsed), 'expired')
    if open == 0 then
      call('PEXPIRE', key, text(ROLL_AFTERLIFE))
    end
  end
  return lapsed, open
end

local reply, open_at, offset = { now }, {}, 1
while offset <= #input do
  local place, action, at, ends, number, id
  place, action, at, ends, number, id, offset = struct.unpack('<HBdddc8', input, offset)
  local key, open, lapsed, expired, done, mark = KEYS[place], open_at[place], 0, 0, 0, -1
  if not open then
    lapsed, open = tidy(key)
  end

  if action == ROLL_READ then
    expired = tonumber(call('ZSCORE', key, 'expired') or 0)
  elseif action == ROLL_RESET then
    call('ZREMRANGEBYSCORE', key, '0', '+inf')
    open = 0
  elseif ends <= now then
    done = 0
  elseif action == ROLL_TAKE then
    done = open < number and call('ZADD', key, 'NX', text(ends), id) or 0
    open = open + done
  elseif action == ROLL_END then
    done = call('ZREM', key, id)
    open = open - done
  else
    local score = tonumber(call('ZSCORE', key, id) or 0)
    if score >= 0 then
      call('ZADD', key, text(-(ends + -ends % 1000 + number)), id)
      done, open = 1, score > 0 and open - 1 or open
    else
      mark = -score % 1000
    end
  end
  if done == 1 and action ~= ROLL_END then
    call('PEXPIRE', key, text((ends - at) / 1000 + ROLL_AFTERLIFE))
  end

  open_at[place] = open
  for _, item in ipairs({ done, open, lapsed, expired, mark }) do
    reply[#reply + 1] = item
  end
end
return reply
