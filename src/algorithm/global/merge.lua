-- Adds a peer's lines to this region's counters, and notes how far that feed has come.
--
-- The keys are those of look.lua, with a feed for every peer, and then the key of each line.
-- The input is the feed's number, the peer's, the feed's value before and after, and the lines.
-- The reply has the form of look.lua's.

local feed, peer, before, after, offset = unpack_struct('<BdI4c0I4c0', input)
local lane, last_feed, sub = open_lane(1), 2 + regions, string.sub

-- The `complete` and `agreed` that a feed's value starts with.
local function times_in(raw)
  if raw and #raw >= 16 then
    return unpack_struct('<dd', raw)
  end
  return 0, 0
end

-- The hits of a line that this key has not had yet, less those given back. Marks them as had. Both
-- totals only grow, so a peer that has gone back to a snapshot takes nothing away.
local function news_in(key, opened, hits, back)
  local marks = key.marks
  for at = 1, #marks - 31, 32 do
    local whose, last_opened, had, had_back = unpack_struct('<dddd', marks, at)
    if whose == peer then
      if opened < last_opened then
        return 0
      elseif opened > last_opened then
        had, had_back = 0, 0
      end
      hits, back = hits > had and hits or had, back > had_back and back or had_back
      local mark = pack('<dddd', peer, opened, hits, back)
      key.marks = sub(marks, 1, at - 1) .. mark .. sub(marks, at + 32)
      return (hits - had) - (back - had_back)
    end
  end
  key.marks = marks .. pack('<dddd', peer, opened, hits, back)
  return hits - back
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

local function merge(key, opened, era, at, lapses, hits, back)
  if era > key.era and now < era + reset_life(key.shape) then
    reset(key, era)
  end
  -- What the peer admitted before it heard of a reset is void, as it will be there.
  if now < lapses and (era >= key.era or opened >= key.era + reset_life(key.shape)) then
    hits = news_in(key, opened, hits, back)
    if hits > 0 and key.credit > 0 and opened <= key.restored then
      hits, key.credit = math.max(hits - key.credit, 0), math.max(key.credit - hits, 0)
    end
    if hits > 0 and key.shape.meter == BUCKET then
      hits = undrained(key, hits, opened, at)
    end
    key.cell, key.keep = amend(key.cell, at, hits), lapses > key.keep and lapses or key.keep
  end
  store_global(key)
end

-- Of two replicas that have read the same page, or of a merge and its echo, only the first counts.
if (reply[3 + feed] or '') == before then
  local shape, last_terms
  for place = last_feed + 1, key_count do
    local opened, era, at, lapses, hits, back, _, terms
    opened, era, at, lapses, hits, back, _, terms, offset =
      unpack_struct('<ddddddc16c25', input, offset + 8)
    -- Most lines have the shape of the one before.
    if terms ~= last_terms or shape.edges then
      local meter, window, rate, extra = unpack_struct('<Bddd', terms)
      last_terms, shape, offset = terms, shape_of(meter, window, rate, extra, offset)
    end
    merge((open_global(shape, place, lane)), opened, era, at, lapses, hits, back)
  end
  call('SET', keys[3 + feed], after)
  reply[3 + feed] = after

  local complete, agreed = math.huge, math.huge
  for place = 4, last_feed do
    local its_complete, its_agreed = times_in(reply[place])
    complete, agreed = math.min(complete, its_complete), math.min(agreed, its_agreed)
  end
  -- `agreed` stands still for as long as a split lasts.
  lane.complete = complete
  lane.agreed = math.abs(now - agreed) < SPLIT_AFTER and agreed or lane.agreed
  store_lane(lane)
end

return { now, unpack(reply, 1, last_feed) }
