-- Lua has no constants, and each name that a function captures costs Redis an allocation on every
-- run. So script.rs puts these values in place of their names. One to a line.

local MOST = 2 ^ 50
local EXACT_ENTRIES = 1000
-- Of a key, in seconds: 100 years.
local LONGEST_LIFE = 3153599999
-- In a reply, in place of the value of a key that this node does not serve.
local ELSEWHERE = 'elsewhere'

-- Meters. 0 is an adopted count, and 1 the plain fixed window.
local CALENDAR = 2
local BUCKET = 3
local SLIDING = 4

-- Ops and links, as in claim.rs.
local ADMITTED = 1
local ADMITTED_OR_REFUSING = 3
local REFUND = 4
local TAKE = 6
local END = 0
local POOL = 2

-- Steps on a roll, as in roll.rs. 3 is an end that is remembered.
local ROLL_TAKE = 1
local ROLL_END = 2
local ROLL_READ = 4
local ROLL_RESET = 5
-- A roll outlasts its tickets by so many milliseconds, so that their expiry can be seen.
local ROLL_AFTERLIFE = 3600000

-- Regions, as in global/mod.rs. Times are in microseconds.
local SPLIT_AFTER = 2000000
local LEAST_RESET_LIFE = 86400000000
-- A log's hits share a line for so small a part of its window.
local LINES_A_LOG = 32
local MOST_SWEPT = 256

-- The fields of a cell: one key, read at the run's one instant. It is a list, since a table of
-- names costs Redis 7% more. Its usage was START, went down to LOW and is now USED.
local SHAPE = 1
local START = 2
local LOW = 3
local USED = 4
-- The allowance carried over from the last period.
local BONUS = 5
-- Whether the key's expiry is already right.
local KEEPS_EXPIRY = 6
-- The rest is each algorithm's own, and explained in its file.
local FINISH = 7
local CREDIT = 7
local AT = 8
local COUNTS = 7
local WEIGHT = 8
local RAW = 7
local LIVE = 8
