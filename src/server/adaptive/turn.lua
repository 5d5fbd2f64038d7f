-- KEYS[1] is a controller's hash: its `state`, when its next step is `due`, and its `traffic`: for
-- each replica four doubles, which are its number, when it counts as gone, and what it admits and
-- refuses.
-- ARGV: the interval and the key's life in milliseconds, then either a new state to store, or the
-- caller's number and its two rates.
-- Returns the state, 1 if the caller is to take the next step, and the sums of the two rates.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local interval, turn, admitted, refused = tonumber(ARGV[1]), 0, 0, 0

local function add_up_traffic()
  local own, kept = tonumber(ARGV[3]), {}
  -- Within an interval, so that a replica that has ended counts in one step at most.
  local ends = now + math.min(interval, 3000)
  local reports = (redis.call('HGET', KEYS[1], 'traffic') or '')
    .. struct.pack('<dddd', own, ends, tonumber(ARGV[4]), tonumber(ARGV[5]))
  for at = 1, #reports - 31, 32 do
    local replica, gone, its_admitted, its_refused = struct.unpack('<dddd', reports, at)
    if gone > now and (replica ~= own or at + 31 == #reports) then
      kept[#kept + 1] = string.sub(reports, at, at + 31)
      admitted, refused = admitted + its_admitted, refused + its_refused
    end
  end
  redis.call('HSET', KEYS[1], 'traffic', table.concat(kept))
end

if #ARGV == 3 then
  redis.call('HSET', KEYS[1], 'state', ARGV[3])
else
  local due = tonumber(redis.call('HGET', KEYS[1], 'due')) or 0
  if now >= due or due > now + interval then
    redis.call('HSET', KEYS[1], 'due', string.format('%d', now + interval))
    turn = 1
  end
  add_up_traffic()
end
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return { redis.call('HGET', KEYS[1], 'state') or '', turn, tostring(admitted), tostring(refused) }
