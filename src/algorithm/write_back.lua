-- Twin of write_back.rs. The keys come in pairs: a counter, then the time of its last reset.

local function time_in(raw)
  local time = raw and #raw == 8 and unpack_struct('<d', raw)
  return time and time >= 0 and time <= 2 ^ 53 and time or 0
end

local function store(key, cell)
  cell[KEEPS_EXPIRY] = false
  local raw, expires = cell[SHAPE].write(cell)
  if raw then
    call('SET', key, raw, 'EX', string.format('%d', seconds_until(expires)))
  else
    redis.pcall('DEL', key)
  end
end

local offset = 1
for place = 1, key_count, 2 do
  local shape, reset_life, seen, seen_at, amendments
  shape, reset_life, seen, seen_at, amendments, offset = read_write_back(offset)
  local cell, reset_at = open(shape, reply[place]), time_in(reply[place + 1])
  local found, touched = cell[USED], false
  if reset_life > 0 then
    call('SET', keys[place + 1], pack('<d', now), 'EX', string.format('%d', reset_life))
    add(cell, -found)
    cell, reset_at, touched = reopen(cell), now, true
  end

  if seen and seen_at > reset_at and seen[USED] > cell[USED] then
    cell, touched = seen, true
  end

  for _ = 1, amendments do
    local at, void_from, hits
    at, void_from, hits, offset = unpack_struct('<ddd', input, offset)
    if at > reset_at and now < void_from then
      cell, touched = amend(cell, at, hits), true
    end
  end

  if touched and (found > 0 or cell[USED] > 0) then
    store(keys[place], cell)
  end
end

table.insert(reply, 1, now)
return reply
