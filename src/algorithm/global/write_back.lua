-- Write-backs on global keys. The reply has the form of write_back.lua's. In a split it shows the
-- share, less the hits of this run that the replica will add to it.

-- The hits of the peers' lines that were opened after `time`, as far as they surely count still.
local function merged_since(key, time)
  local shape, sum = key.shape, 0
  for at = 1, #key.marks - 31, 32 do
    local _, opened, hits, back = unpack_struct('<dddd', key.marks, at)
    local drained = shape.meter == BUCKET and floor((now - opened) * shape.rate / shape.window) or 0
    sum = sum + (opened > time and math.max(hits - back - math.max(drained, 0), 0) or 0)
  end
  return math.min(sum, key.cell[USED])
end

local shown, offset = { now }, 1
for number = 1, key_count / 3 do
  local shape, resets, seen, seen_at, amendments
  shape, resets, seen, seen_at, amendments, offset = read_write_back(offset)
  local touched, key, raw = false, open_own(shape, number)
  shown[2 * number], shown[2 * number + 1] = raw, pack('<d', key.era)

  if resets > 0 then
    reset(key, math.max(now, key.era + 1))
    tell(key, 0, now, key.era + reset_life(shape))
    touched = true
  end

  seen = seen and seen_at > key.era and amend(seen, now, merged_since(key, seen_at))
  if seen and seen[USED] > key.cell[USED] then
    key.credit = key.is_split and key.credit + seen[USED] - key.cell[USED] or 0
    -- The peers may have had more of this region's line than is left of it, so it is not continued.
    key.cell, key.restored, key.line, touched = seen, seen_at, '', true
  end

  local shown_share
  if key.is_split then
    key.share, shown_share = share_of(key), share_of(key)
  end
  for _ = 1, amendments do
    local at, void_from, hits
    at, void_from, hits, offset = unpack_struct('<ddd', input, offset)
    if at > key.era and now < void_from then
      hits = math.max(hits, -key.cell[USED])
      key.cell, touched = amend(key.cell, at, hits), true
      if key.is_split then
        key.share = amend(key.share, at, hits * regions)
        shown_share = amend(shown_share, at, hits * (regions - 1))
      end
      tell(key, hits, dates(key, math.min(at, now)))
    end
  end

  if key.is_split then
    shown[2 * number] = shape.write(shown_share) or false
  end
  if touched then
    store_global(key)
  end
end
store_lanes()

return shown
