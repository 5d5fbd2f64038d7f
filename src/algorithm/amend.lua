-- Changes a cell by hits that belong to the past. Twin of `Cell::amend` in write_back.rs.

-- Each `amend_` changes the hits of the time `at`. It returns the part of a refund that is left.

local function amend_sliding(cell, at, hits)
  local window, slices, counts = cell[SHAPE].window, cell[SHAPE].extra, cell[COUNTS]
  local part = at % window
  local slice = (at - part) / window * slices + floor(part * slices / window)
  local age = math.max(counts[1] - slice, 0)
  if age > slices then
    return 0
  end
  local index = slices + 2 - age
  local change = math.max(math.min(hits, math.max(MOST - counts[index], 0)), -counts[index])
  counts[index] = counts[index] + change
  return math.min(hits - change, 0)
end

local function amend_log(cell, at, hits)
  local window, entries = cell[SHAPE].window, string.sub(cell[RAW], cell[LIVE])
  if at + window <= now then
    return 0
  end
  local count = #entries / 16
  if hits > 0 and count >= EXACT_ENTRIES then
    at = at + -at % (window / EXACT_ENTRIES)
  end
  -- Find how many entries are older, and the first that is not.
  local older, limit = 0, count
  while older < limit do
    local middle = floor((older + limit) / 2)
    if unpack_struct('<d', entries, middle * 16 + 1) < at then
      older = middle + 1
    else
      limit = middle
    end
  end
  local time, held, newer = at, 0, older * 16 + 1
  if older < count then
    local next_time, next_hits = unpack_struct('<dd', entries, newer)
    if next_time == at or hits < 0 then
      time, held, newer = next_time, next_hits, newer + 16
    end
  end
  local change = math.max(hits, -held)
  local entry = held + change > 0 and pack('<dd', time, held + change) or ''
  cell[RAW] = string.sub(entries, 1, older * 16) .. entry .. string.sub(entries, newer)
  cell[LIVE], cell[USED] = 1, cell[USED] + change
  cell[START], cell[LOW] = cell[USED], cell[USED]
  return hits - change
end

local function add(cell, hits)
  local used = cell[USED] + hits
  cell[USED] = used > 0 and used or 0
  if hits < 0 then
    cell[LOW] = math.min(cell[LOW], cell[USED])
  end
end

-- Works a cell's changes into its algorithm's own fields.
local function reopen(cell)
  return open(cell[SHAPE], (cell[SHAPE].write(cell)))
end

local function amend(cell, at, hits)
  local meter = cell[SHAPE].meter
  if hits > MOST - cell[USED] then
    hits = math.min(hits, math.max(MOST - cell[USED], 0))
  end
  if meter < SLIDING then
    add(cell, hits)
    return cell
  end
  local rest = (meter == SLIDING and amend_sliding or amend_log)(cell, math.min(at, now), hits)
  cell = reopen(cell)
  if rest < 0 then
    add(cell, rest)
    cell = reopen(cell)
  end
  return cell
end
