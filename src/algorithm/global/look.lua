-- Shows a lane, and a page of its lines. A region's own replicas also tend it.
--
-- The keys are the lane's state, its lines, its `about`, and any feeds. The input is a cursor, the
-- size of the page, and for tending the text of `about`. Returns the time, the keys' values with
-- `about` as it was before, and the page.

local cursor, size, rest = unpack_struct('<dd', input)
local about = string.sub(input, rest)

-- Lines lapse in any order. So the search goes round, twice as fast as lines are added.
local function sweep(lane)
  local count = math.min(lane.owed + 16, MOST_SWEPT)
  local lines = call('ZRANGE', keys[2], lane.swept, lane.swept + count - 1)
  local lapsed = {}
  for _, line in ipairs(lines) do
    if #line < 48 or unpack_struct('<d', line, 33) <= now then
      lapsed[#lapsed + 1] = line
    end
  end
  if #lapsed > 0 then
    call('ZREM', keys[2], unpack(lapsed))
  end
  local at_end = #lines < count
  lane.swept = at_end and 0 or lane.swept + count - #lapsed
  lane.owed = at_end and 0 or math.max(lane.owed - count, 0) + #lapsed
end

if about ~= '' then
  local lane = open_lane(1)
  local swept, owed = lane.swept, lane.owed
  sweep(lane)
  if lane.is_new or lane.swept ~= swept or lane.owed ~= owed then
    store_lane(lane)
  end
  if reply[3] ~= about then
    call('SET', keys[3], about)
  end
end

if size > 0 then
  local after = string.format('(%d', cursor)
  for index, line in ipairs(call('ZRANGE', keys[2], after, '+inf', 'BYSCORE', 'LIMIT', 0, size)) do
    reply[key_count + index] = line
  end
end

table.insert(reply, 1, now)
return reply
