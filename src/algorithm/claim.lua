-- Twin of claim.rs.

local ADMITTED, ALWAYS, REFUND, SEED, TAKE = 1, 2, 4, 6, 7
local END, POOL = 0, 2
local CALENDAR, BUCKET, SLIDING = 2, 3, 4

local keys = KEYS
local key_count = #keys
-- Lua's stack takes only so many arguments.
local reply = call('MGET', unpack(keys, 1, key_count < 4000 and key_count or 4000))
for i = 4001, key_count do
  reply[i] = call('GET', keys[i])
end

-- A cell is { used, low, start, bonus, x, y, form }.
local cells, forms = {}, {}
-- Pairs of cell and charge, to undo if the claim is refused; `kept` of them precede this pool.
local undo, held, kept = {}, 0, 0
local refusals, refused = 0, false
local first, rest, total, overdrawn, barred
-- The current form, and its fields.
local form, meter, op, link, window, rate, extra, capacity, need, amount, bound, after

local at, size, byte = 1, #claims, string.byte
while at <= size do
  local place, place_high, number, number_high = byte(claims, at, at + 3)
  place, number, at = place + place_high * 256, number + number_high * 256, at + 4
  local own = forms[number]
  if not own then
    meter, op, link, window, rate, extra, capacity, need, amount, bound, after =
      unpack_struct('<BBBddddddd', claims, at)
    form = { meter, op, link, window, rate, extra, capacity, need, amount, bound, after }
    forms[number], at = form, meter == CALENDAR and after + 48 or after
  elseif own ~= form then
    form, meter, op, link, window, rate, extra, capacity, need, amount, bound, after =
      own, unpack(own)
  end

  local cell = cells[place]
  if not cell then
    local raw, a, b, c = reply[place], nil, nil, nil
    if raw and #raw >= 24 then
      a, b, c = unpack_struct('<ddd', raw)
    end
    if not (a and a % 1 + b % 1 + c % 1 == 0 and a >= 0 and b >= 0 and c >= 0
        and a <= 2 ^ 53 and b <= 2 ^ 53 and c <= 2 ^ 53) then
      raw = nil
    end
    local read = meter < BUCKET and read_fixed or meter == BUCKET and read_bucket
      or meter == SLIDING and read_sliding or read_log
    local used, bonus, x, y = read(raw, a, b, c, window, rate, extra, meter == CALENDAR and after)
    cell = { used, used, used, bonus, x, y, form }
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

local seconds, life
for place = 1, key_count do
  local cell = cells[place]
  local used, low, start = cell[1], cell[2], cell[3]
  if used ~= start or low ~= start then
    if cell[7] ~= form then
      form = cell[7]
      meter, window, rate, extra = form[1], form[4], form[5], form[6]
    end
    local write = meter < BUCKET and write_fixed or meter == BUCKET and write_bucket
      or meter == SLIDING and write_sliding or write_log
    local raw, expires = write(used, low, start, cell[4], cell[5], cell[6], window, rate, extra)
    if not raw then
      call('DEL', keys[place])
    elseif not expires then
      call('SET', keys[place], raw, 'KEEPTTL')
    else
      -- At most 100 years. At least a second extra covers a clock that steps back a little.
      local left = (expires - now) / 1000000
      left = left > 3153599999 and 3153599999 or left > 0 and left - left % 1 or 0
      if left ~= seconds then
        seconds, life = left, string.format('%d', left + 2)
      end
      -- MGET shows a key of another type as absent. Replace it, and report it as unreadable.
      if reply[place] or not call('SET', keys[place], raw, 'EX', life, 'NX') then
        reply[place] = reply[place] or ''
        call('SET', keys[place], raw, 'EX', life)
      end
    end
  end
end

reply[key_count + 1], reply[key_count + 2] = now, refusals
return reply
