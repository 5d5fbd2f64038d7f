-- KEYS[1] is a sorted set of replicas, scored by the millisecond at which each counts as gone.
-- ARGV: a replica's name, and how long it stays. Returns how many there are.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZADD', KEYS[1], string.format('%d', now + ARGV[2]), ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', string.format('%d', now))
redis.call('PEXPIRE', KEYS[1], '60000')
return redis.call('ZCARD', KEYS[1])
