-- Follows claim.lua: stores and tells what the claims came to, and replies.

for number, key in ipairs(opened) do
  local cell = cell_of_key[number]
  local hits = cell[USED] - cell[START]
  if hits ~= 0 or cell[LOW] ~= cell[START] then
    if key.is_split then
      hits = math.max(hits, -key.cell[USED])
      key.cell, key.share = amend(key.cell, now, hits), amend(key.share, now, hits * regions)
    end
    tell(key, hits, dates(key, now))
    store_global(key)
  end
end
store_lanes()

table.insert(shown, 1, now)
shown[#opened + 2] = refusals
return shown
