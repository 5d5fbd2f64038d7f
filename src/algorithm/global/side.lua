-- A global key. Its value is its side, and then its counter, which holds the hits of all regions.
--   keep      when the key has nothing left to remember
--   era       the time of the last reset, in whichever region
--   split     the lane's `agreed` at the time of `raw_share`, which is of no use in another split
--   credit    restored hits that lines may bring again
--   restored  the time up to which those came
--   empty_at  when a bucket will be empty
--   idle      for how long it has been empty since the lane was last complete
--   idle_end  when it was last empty
--   line      this region's newest line
--   marks     for each peer: its number, and the `opened`, `hits` and `back` of its last line
--   raw_share the share: the counter, with each hit of this region counted for every region
--   raw       the counter

local side_layout = '<ddddddddI4c0I4c0I4c0I4c0'
local regions, try = string.byte(ARGV[1]), pcall

local function open_global(shape, place, lane)
  local is_sound, keep, era, split, credit, restored, empty_at, idle, idle_end
  local line, marks, raw_share, raw
  if reply[place] then
    is_sound, keep, era, split, credit, restored, empty_at, idle, idle_end,
      line, marks, raw_share, raw = try(unpack_struct, side_layout, reply[place])
  end
  if not (is_sound and now < keep) then
    keep, era, split, credit, restored, empty_at, idle, idle_end = 0, 0, 0, 0, 0, 0, 0, 0
    line, marks, raw_share, raw = '', '', '', ''
  end
  local silence = now - lane.agreed
  local is_split = regions > 1 and not (silence < SPLIT_AFTER and silence > -SPLIT_AFTER)
  if shape.meter == BUCKET then
    if now > empty_at then
      idle, idle_end = idle + (now - empty_at), now
    end
    idle = math.max(math.min(idle, now - lane.complete), 0)
  end
  return {
    shape = shape, place = place, lane = lane, is_split = is_split, cell = open(shape, raw),
    kept = keep, keep = keep, era = era, credit = is_split and credit or 0, restored = restored,
    idle = idle, idle_end = idle_end, line = line, marks = marks,
    raw_share = is_split and split == lane.agreed and raw_share or '',
  }, raw ~= '' and raw
end

-- Keeps the key for as long as the cell needs. Returns its raw value, and when that is.
local function write_kept(key, cell)
  cell[KEEPS_EXPIRY] = false
  local raw, expires = key.shape.write(cell)
  expires = expires or now
  key.keep = expires > key.keep and expires or key.keep
  return raw or '', expires
end

local function store_global(key)
  local raw, empty_at = write_kept(key, key.cell)
  local line, marks = key.line, key.marks
  local raw_share = key.share and write_kept(key, key.share) or key.raw_share
  local value = pack(side_layout, key.keep, key.era, key.lane.agreed, key.credit, key.restored,
    empty_at, key.idle, key.idle_end, #line, line, #marks, marks, #raw_share, raw_share, #raw, raw)
  if key.keep == key.kept then
    call('SET', keys[key.place], value, 'KEEPTTL')
  else
    call('SET', keys[key.place], value, 'EX', string.format('%d', seconds_until(key.keep)))
  end
end
