-- Goes before the algorithms' script. It takes the time from ARGV, and notes each key's expiry in
-- the hash `expiries`, since the test's clock must decide when a key expires.

local real = redis.call
local function shim(command, ...)
  if command == 'TIME' then
    return { ARGV[2], ARGV[3] }
  elseif command == 'SET' and select(3, ...) == 'EX' then
    local key, value, _, life = ...
    real('HSET', 'expiries', key, string.format('%d.%06d', ARGV[2] + life, ARGV[3]))
    return real('SET', key, value, select(5, ...))
  end
  return real(command, ...)
end
local redis = { call = shim } -- luacheck: no unused
