-- The script is this file, then each algorithm's, then claim.lua. script.rs tells what goes in
-- and what comes out.
--
-- An algorithm is two functions:
--   read(raw, first three numbers of raw, window, rate, extra, edges) -> used, bonus, x, y
--   write(used, low, start, bonus, x, y, window, rate, extra) -> raw or nil, new expiry or false
-- Every check of a run happens at one instant, so a key is read once and written once: its usage
-- went from `start` down to `low` and then up to `used`. `x` and `y` are the algorithm's own.

local MOST = 2 ^ 50
local call, floor, pack, unpack_struct = redis.call, math.floor, struct.pack, struct.unpack
local claims = ARGV[1]
local time_of_day = call('TIME')
local now = time_of_day[1] * 1000000 + time_of_day[2]
