-- Adds a peer's lines to this region's counters, and notes how far that feed has come.
--
-- The keys are those of look.lua, with a feed for every peer, and then a counter and its side for
-- each line. The input is the feed's number, the peer's, the feed's value before and after, and the
-- lines. The reply has the form of look.lua's.

local feed, peer, before, after, offset = unpack_struct('<BdI4c0I4c0', input)
local lane, last_feed = open_lane(1), 2 + regions

-- The `complete` and `agreed` that a feed's value starts with.
local function times_in(raw)
  if raw and #raw >= 16 then
    return unpack_struct('<dd', raw)
  end
  return 0, 0
end

-- The hits of a line that this key has not had yet. Marks them as had.
local function news_in(key, opened, hits)
  local marks, at, had = key.marks, 1, 0
  while at + 23 <= #marks and unpack_struct('<d', marks, at) ~= peer do
    at = at + 24
  end
  if at + 23 <= #marks then
    local last_opened, last_hits = unpack_struct('<dd', marks, at + 8)
    if opened < last_opened then
      return 0
    end
    had = opened == last_opened and last_hits or 0
  end
  key.marks = marks:sub(1, at - 1) .. pack('<ddd', peer, opened, hits) .. marks:sub(at + 24)
  return hits - had
end

-- Had these hits come on time, some would have drained while this bucket stood empty. But it is
-- no emptier than the peer's own.
local function undrained(key, hits, opened, empty_at)
  local window, rate = key.shape.window, key.shape.rate
  local earliest = math.max(opened, (times_in(before)))
  local drained = floor(math.max(math.min(key.idle, key.idle_end - earliest), 0) * rate / window)
  local least = math.ceil((empty_at - now) * rate / window) - key.cell[USED]
  local left = math.min(math.max(hits - drained, least, 0), hits)
  if left < hits then
    key.idle = key.idle - (hits - left) * window / rate
  end
  return left
end

local function merge(key, opened, era, at, lapses, hits)
  local life = reset_life(key.shape)
  if era > key.era and now < era + life then
    reset(key, era)
  end
  -- What the peer admitted before it heard of a reset is void, as it will be there.
  if now < lapses and (era >= key.era or opened >= key.era + life) then
    hits = news_in(key, opened, hits)
    if hits > 0 then
      local restored = math.min(hits, key.credit)
      hits, key.credit = hits - restored, key.credit - restored
      hits = key.shape.meter == BUCKET and undrained(key, hits, opened, at) or hits
    end
    key.cell, key.keep = amend(key.cell, at, hits), math.max(key.keep, lapses)
  end
  store_global(key)
end

-- Of two replicas that have read the same page, or of a merge and its echo, only the first counts.
if (reply[3 + feed] or '') == before then
  for place = last_feed + 1, key_count, 2 do
    local _, opened, era, at, lapses, hits, meter, window, rate, extra
    _, opened, era, at, lapses, hits, _, meter, window, rate, extra, offset =
      unpack_struct('<ddddddc16Bddd', input, offset)
    local shape
    shape, offset = shape_of(meter, window, rate, extra, offset)
    merge(open_global(shape, place, lane), opened, era, at, lapses, hits)
  end
  call('SET', keys[3 + feed], after)
  reply[3 + feed] = after

  local complete, agreed = math.huge, math.huge
  for place = 4, last_feed do
    local its_complete, its_agreed = times_in(reply[place])
    complete, agreed = math.min(complete, its_complete), math.min(agreed, its_agreed)
  end
  -- `agreed` stands still for as long as a split lasts.
  lane.complete, lane.agreed = complete, is_recent(agreed) and agreed or lane.agreed
  store_lane(lane)
end

return { now, unpack(reply, 1, last_feed) }
