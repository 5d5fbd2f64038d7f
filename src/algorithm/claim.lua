-- Twin of claim.rs.

local ADMITTED, ALWAYS, REFUND, SEED, TAKE = 1, 2, 4, 6, 7
local END, POOL = 0, 2
local CALENDAR, BUCKET = 2, 3
local readers = { read_fixed, read_fixed, read_bucket, read_sliding, read_log }
local writers = { write_fixed, write_fixed, write_bucket, write_sliding, write_log }

local keys = KEYS
local key_count = #keys
-- Lua's stack takes only so many arguments.
local reply = call('MGET', unpack(keys, 1, key_count < 4000 and key_count or 4000))
for i = 4001, key_count do
  reply[i] = call('GET', keys[i])
end

-- A cell is { used, low, start, bonus, x, y, window, rate, extra, meter }.
local cells = {}
-- Pairs of cell and charge, to undo if the claim is refused; `kept` of them precede this pool.
local undo, held, kept = {}, 0, 0
local refusals, refused = 0, false
local first, rest, total, overdrawn, barred

local at, size = 1, #claims
while at <= size do
  local place, meter, op, link, window, rate, extra, capacity, need, amount, bound, edges
  place, meter, op, link, window, rate, extra, capacity, need, amount, bound, at =
    unpack_struct('<HBBBddddddd', claims, at)
  if meter == CALENDAR then
    edges, at = at, at + 48
  end

  local cell = cells[place]
  if not cell then
    local raw, a, b, c = reply[place], nil, nil, nil
    if raw and #raw >= 24 and #raw % 8 == 0 then
      a, b, c = unpack_struct('<ddd', raw)
    end
    local sane = a and a >= 0 and b >= 0 and c >= 0 and a % 1 + b % 1 + c % 1 == 0
      and a <= 2 ^ 53 and b <= 2 ^ 53 and c <= 2 ^ 53
    local used, bonus, x, y = readers[meter](sane and raw, a, b, c, window, rate, extra, edges)
    cell = { used, used, used, bonus, x, y, window, rate, extra, meter }
    cells[place] = cell
  end

  if not first then
    first, rest, total, overdrawn, barred = cell, amount, 0, false, false
  end
  local used = cell[1]
  local room = capacity + cell[4] - used
  if op < REFUND then
    if bound >= 0 and meter == BUCKET then
      barred = barred or used * window - (cell[2] > 0 and cell[5] or 0) > bound * rate
    end
    if room < 0 then
      room, overdrawn = 0, true
    end
    local hits = rest < room and rest or room
    cell[1], rest, total = used + hits, rest - hits, total + room
    if op ~= ALWAYS then
      undo[held + 1], undo[held + 2], held = cell, hits, held + 2
    end
    if link ~= POOL then
      if rest > 0 then
        local excess = math.max(math.min(rest, MOST - first[1]), 0)
        first[1] = first[1] + excess
        if op ~= ALWAYS then
          undo[held + 1], undo[held + 2], held = first, excess, held + 2
        end
      end
      if barred or total < need or (total == 0 and overdrawn) then
        refused = true
        if op ~= ADMITTED then
          held = kept
        end
      end
      kept = held
    end
  elseif bound < 0 or now < bound then
    local most = op == REFUND and used or op == TAKE and room or op == SEED and used > 0 and 0
    local hits = math.max(math.min(rest, most or MOST - used), 0)
    rest = rest - hits
    used = op == REFUND and used - hits or used + hits
    cell[1], cell[2] = used, math.min(cell[2], used)
  end

  if link ~= POOL then
    first = nil
  end
  if link == END then
    if refused then
      for i = 1, held, 2 do
        undo[i][1] = undo[i][1] - undo[i + 1]
      end
      refusals, refused = refusals + 1, false
    end
    held, kept = 0, 0
  end
end

for place = 1, key_count do
  local cell = cells[place]
  local used, low, start = cell[1], cell[2], cell[3]
  if used ~= start or low ~= start then
    local raw, expires =
      writers[cell[10]](used, low, start, cell[4], cell[5], cell[6], cell[7], cell[8], cell[9])
    if raw then
      -- At most 100 years. The extra second covers a clock that steps back a little.
      local life = (expires - now) / 1000
      life = life > 3153600000000 and 3153600000000 or life > 0 and life or 0
      life = string.format('%d', life + 1000)
      -- MGET shows a key of another type as absent. Replace it, and report it as unreadable.
      if reply[place] or not call('SET', keys[place], raw, 'PX', life, 'NX') then
        reply[place] = reply[place] or ''
        call('SET', keys[place], raw, 'PX', life)
      end
    else
      call('DEL', keys[place])
    end
  end
end

reply[key_count + 1], reply[key_count + 2] = now, refusals
return reply
