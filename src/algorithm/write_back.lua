-- Twin of write_back.rs. The keys come in pairs: a counter, then the time of its last reset.

local function time_in(raw)
  local time = raw and #raw == 8 and unpack_struct('<d', raw)
  return time and time >= 0 and time <= 2 ^ 53 and time or 0
end

local offset = 1
for place = 1, key_count, 2 do
  local meter, window, rate, extra, reset_life, seen_at, restore_size, amendments
  meter, window, rate, extra, reset_life, seen_at, restore_size, amendments, offset =
    unpack_struct('<Bddddddd', input, offset)
  local read, write = algorithm_of(meter)
  local shape =
    { meter = meter, window = window, rate = rate, extra = extra, read = read, write = write }
  if meter == CALENDAR then
    shape.edges, offset = offset, offset + 48
  end

  local cell, reset_at = open(shape, reply[place]), time_in(reply[place + 1])
  local found, touched = cell[USED], false
  if reset_life > 0 then
    call('SET', keys[place + 1], pack('<d', now), 'EX', string.format('%d', reset_life))
    add(cell, -found)
    cell, reset_at, touched = reopen(cell), now, true
  end

  if restore_size > 0 and seen_at > reset_at then
    local seen = open(shape, string.sub(input, offset, offset + restore_size - 1))
    if seen[USED] > cell[USED] then
      cell, touched = seen, true
    end
  end
  offset = offset + restore_size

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
