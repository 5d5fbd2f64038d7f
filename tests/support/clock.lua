-- Goes before the algorithms' script. It takes the time off the end of ARGV, and notes each key's
-- expiry in the hash `expiries`, since the test's clock must decide when a key expires.

local micros, seconds = table.remove(ARGV), table.remove(ARGV)
local real = redis.call
local function shim(command, ...)
  if command == 'TIME' then
    return { seconds, micros }
  elseif command == 'SET' and select(3, ...) == 'EX' then
    local key, value, _, life = ...
    real('HSET', 'expiries', key, string.format('%d.%06d', seconds + life, micros))
    return real('SET', key, value, select(5, ...))
  end
  return real(command, ...)
end
local redis = { call = shim, pcall = redis.pcall } -- luacheck: no unused
