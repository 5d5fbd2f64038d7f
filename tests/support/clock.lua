-- Goes before the algorithms' script. It takes the time from ARGV, and notes each key's life in
-- the hash `lives`, since the test's clock must decide when a key expires.

local real = redis.call
local function shim(command, ...)
  if command == 'TIME' then
    return { ARGV[2], ARGV[3] }
  elseif command == 'SET' then
    local key, value, _, life = ...
    real('HSET', 'lives', key, life)
    return real('SET', key, value, select(5, ...))
  end
  return real(command, ...)
end
local redis = { call = shim } -- luacheck: no unused
