-- A lane's state: six doubles in the key at `place`. Its lines are in the key after that.
--   head      the place of its newest line
--   born      when it was made, which tells one Redis from another
--   complete  up to when it has all hits of all peers
--   agreed    the last time at which every region was known to have those of every other
--   swept     the rank at which the search for lapsed lines goes on
--   owed      how many lines that search has yet to look at

local function open_lane(place)
  local raw = reply[place]
  local head, born, complete, agreed, swept, owed
  if raw and #raw >= 48 then
    head, born, complete, agreed, swept, owed = unpack_struct('<dddddd', raw)
  end
  local is_new = not (head and head >= 0 and head < 2 ^ 53)
  if is_new then
    head, born, complete, agreed, swept, owed = 0, now, 0, 0, 0, 0
  end
  return {
    place = place, is_new = is_new,
    head = head, born = born, complete = complete, agreed = agreed, swept = swept, owed = owed,
  }
end

local function store_lane(lane)
  reply[lane.place] =
    pack('<dddddd', lane.head, lane.born, lane.complete, lane.agreed, lane.swept, lane.owed)
  call('SET', keys[lane.place], reply[lane.place])
end
