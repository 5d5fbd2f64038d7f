-- This region's own hits on global keys: its share in a split, and the lines that tell its peers.
--
-- The keys come in threes: a lane's state, its lines, and a global key. ARGV[1] has two bytes,
-- the number of regions and this one's rank. Then it has each key's 16 bytes and a capacity.

local lanes = {}

-- Also returns the raw value of its counter, or false.
local function open_own(shape, number)
  local name = keys[3 * number - 2]
  lanes[name] = lanes[name] or open_lane(3 * number - 2)
  local key, raw = open_global(shape, 3 * number, lanes[name])
  key.id, key.capacity = unpack_struct('<c16d', ARGV[1], 24 * number - 21)
  return key, raw
end

-- A share is never less than the counter, so a region admits at most its part of what is left.
local function share_of(key)
  local share = open(key.shape, key.raw_share)
  return share[USED] > key.cell[USED] and share or reopen(key.cell)
end

-- The time that a line gives to hits of the time `at`, and when they lapse.
local function dates(key, at)
  local shape = key.shape
  local window = shape.window
  if shape.meter < BUCKET then
    return at, key.cell[FINISH]
  elseif shape.meter == BUCKET then
    -- In a split, the counter lacks the others' hits and drains too soon.
    local _, empty_at = write_bucket(key.share or key.cell)
    empty_at = math.min(math.ceil(empty_at), 2 ^ 52)
    return empty_at, math.max(empty_at, now) + SPLIT_AFTER
  elseif shape.meter == SLIDING then
    local slices, part = shape.extra, at % window
    local slice = (at - part) / window * slices + floor(part * slices / window)
    return at, math.ceil((slice + slices + 1) / slices * window)
  end
  local grain = floor(window / LINES_A_LOG)
  return at, at - at % grain + grain + window
end

-- Adds hits to the key's newest line if they lapse with it, and else opens another.
local function tell(key, hits, at, lapses)
  if regions == 1 then
    return
  end
  local shape, lane, old = key.shape, key.lane, key.line
  local is_bucket = shape.meter == BUCKET
  lane.head, lane.has_news = lane.head < now and now or lane.head + 1, true
  local back = hits < 0 and -hits or 0
  hits = hits + back
  local _, opened, era, old_at, old_lapses, old_hits, old_back
  if #old >= 56 then
    _, opened, era, old_at, old_lapses, old_hits, old_back = unpack_struct('<ddddddd', old)
  end
  local goes_on = era == key.era and (lapses == old_lapses or is_bucket and lapses < old_lapses)
  if goes_on then
    at, lapses = (is_bucket or at > old_at) and at or old_at, old_lapses
    hits, back = old_hits + hits, old_back + back
  else
    opened, lane.owed = lane.head, lane.owed + 2
    if is_bucket then
      -- Each hit on a bucket lapses later than the last. Leave room for those to come.
      lapses = lapses + math.max(shape.window, at - now)
    end
  end
  key.line = pack('<dddddddc16Bddd', lane.head, opened, key.era, at, lapses, hits, back, key.id,
    shape.meter, shape.window, shape.rate, shape.extra)
  if shape.edges then
    key.line = key.line .. string.sub(input, shape.edges, shape.edges + 47)
  end
  key.keep = lapses > key.keep and lapses or key.keep
  call('ZADD', keys[lane.place + 1], string.format('%d', lane.head), key.line)
  if goes_on then
    -- An ACL that denies it must not end a run that has charged other keys.
    redis.pcall('ZREM', keys[lane.place + 1], old)
  end
end

local function store_lanes()
  for _, lane in pairs(lanes) do
    if lane.has_news then
      store_lane(lane)
    end
  end
end
