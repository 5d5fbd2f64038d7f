-- A global key: its counter, which holds the hits of all regions, and its side, which has these.
--   keep      when the side has nothing left to remember
--   era       the time of the last reset, in whichever region
--   split     the lane's `agreed` at the time of `raw_share`, which is of no use in another split
--   credit    restored hits that lines may bring again
--   empty_at  when a bucket will be empty
--   idle      for how long it has been empty since the lane was last complete
--   idle_end  when it was last empty
--   line      this region's newest line
--   marks     for each peer: its number, and the `opened` and `hits` of its last line
--   raw_share the share: the counter, with each hit of this region counted for every region

local side_layout = '<dddddddI4c0I4c0I4c0'
local regions = string.byte(ARGV[1])

local function is_recent(time)
  return now - time < SPLIT_AFTER and time - now < SPLIT_AFTER
end

local function open_global(shape, place, lane)
  local is_sound, keep, era, split, credit, empty_at, idle, idle_end, line, marks, raw_share
  if reply[place + 1] then
    is_sound, keep, era, split, credit, empty_at, idle, idle_end, line, marks, raw_share =
      pcall(unpack_struct, side_layout, reply[place + 1])
  end
  if not (is_sound and now < keep) then
    keep, era, split, credit, empty_at, idle, idle_end = 0, 0, 0, 0, 0, 0, 0
    line, marks, raw_share = '', '', ''
  end
  local is_split = regions > 1 and not is_recent(lane.agreed)
  if shape.meter == BUCKET then
    if now > empty_at then
      idle, idle_end = idle + (now - empty_at), now
    end
    idle = math.max(math.min(idle, now - lane.complete), 0)
  end
  return {
    shape = shape, place = place, lane = lane, is_split = is_split,
    cell = open(shape, reply[place]), keep = keep, era = era, credit = is_split and credit or 0,
    idle = idle, idle_end = idle_end, line = line, marks = marks,
    raw_share = is_split and split == lane.agreed and raw_share or '',
  }
end

local function store_global(key)
  local empty_at = store(keys[key.place], key.cell) or now
  key.keep = math.max(key.keep, empty_at)
  if key.share then
    key.share[KEEPS_EXPIRY] = false
    local raw, expires = key.shape.write(key.share)
    key.raw_share, key.keep = raw or '', math.max(key.keep, expires or 0)
  end
  local side = pack(side_layout, key.keep, key.era, key.lane.agreed, key.credit,
    empty_at, key.idle, key.idle_end,
    #key.line, key.line, #key.marks, key.marks, #key.raw_share, key.raw_share)
  call('SET', keys[key.place + 1], side, 'EX', string.format('%d', seconds_until(key.keep)))
end
