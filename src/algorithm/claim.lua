-- Twin of claim.rs: check every limit of a claim, then keep or undo the charges.
--
-- The claim at hand is three lists. Check i acts on `cells[i]` as `forms[i]` says, and has charged
-- `charged[i]`. A pool is the checks from `first` to `last`.

-- A form is all of a check but its key, and serves as the key's shape. Returns the offset after it.
local function read_form(offset)
  local meter, op, link, stops, window, rate, extra, capacity, need, amount, bound, after =
    unpack_struct('<BBBBddddddd', input, offset)
  local read, write = algorithm_of(meter)
  local form = {
    meter = meter, window = window, rate = rate, extra = extra, read = read, write = write,
    op = op, link = link, stops_when_over = stops == 1,
    capacity = capacity, need = need, amount = amount,
  }
  if bound >= 0 then
    form.bound = bound
  elseif link == END and op < REFUND then
    -- With this much room it simply passes, unless other checks came before it in its claim.
    form.enough = need > amount and need or amount
  end
  if meter == CALENDAR then
    form.edges, after = after, after + 48
  end
  return form, after
end

-- Charges a pool at once, so that a key which appears twice in a claim sees its own charge.
-- Returns whether the pool refuses.
local function spend(cells, forms, charged, first, last)
  local rest, total, overdrawn, barred = forms[first].amount, 0, false, false
  for i = first, last do
    local cell, form = cells[i], forms[i]
    local used = cell[USED]
    if form.bound and form.meter == BUCKET then
      local backlog = used * form.window - (cell[LOW] > 0 and cell[CREDIT] or 0)
      barred = barred or backlog > form.bound * form.rate
    end
    local room = form.capacity + cell[BONUS] - used
    if room < 0 then
      room, overdrawn = 0, true
    end
    local hits = rest < room and rest or room
    cell[USED], charged[i] = used + hits, hits
    rest, total = rest - hits, total + room
  end
  -- What does not fit goes on the first: on a plan, rather than on its paid top-up.
  if rest > 0 and not (overdrawn and forms[first].stops_when_over) then
    local cell = cells[first]
    local excess = math.max(math.min(rest, MOST - cell[USED]), 0)
    cell[USED], charged[first] = cell[USED] + excess, charged[first] + excess
  end
  return barred or total < forms[first].need or (total == 0 and overdrawn)
end

-- Runs a pool whose op cannot refuse.
local function adjust(cells, forms, first, last)
  local op, rest = forms[first].op, forms[first].amount
  for i = first, last do
    local cell, form = cells[i], forms[i]
    local most = MOST - cell[USED]
    if op == REFUND then
      most = cell[USED]
    elseif op == TAKE then
      most = form.capacity + cell[BONUS] - cell[USED]
    end
    local hits = math.max(math.min(rest, most), 0)
    rest = rest - hits
    cell[USED] = op == REFUND and cell[USED] - hits or cell[USED] + hits
    cell[LOW] = math.min(cell[LOW], cell[USED])
  end
end

-- Run the claims, as their checks are read.

-- `{ nil }` is an empty list with room for one, which is all that most runs on a Cluster need.
local cell_of_key, known_forms, refusals = { nil }, { nil }, 0
local cells, forms, charged = { nil }, { nil }, { nil }
local first, last, refused = 1, 0, false
local offset, size, byte = 1, #input, string.byte
while offset <= size do
  local place, place_high, number, number_high = byte(input, offset, offset + 3)
  place, number, offset = place + place_high * 256, number + number_high * 256, offset + 4
  local form = known_forms[number]
  if not form then
    form, offset = read_form(offset)
    known_forms[number] = form
  end
  local cell = cell_of_key[place] or open(form, reply[place], place)
  cell_of_key[place] = cell

  local enough, used = last == 0 and form.enough, cell[USED]
  if enough and enough <= form.capacity + cell[BONUS] - used then
    cell[USED] = used + form.amount
  else
    last = last + 1
    cells[last], forms[last] = cell, form

    local link = form.link
    if link ~= POOL then
      if form.op >= REFUND then
        adjust(cells, forms, first, last)
      elseif spend(cells, forms, charged, first, last) then
        refused = true
        if form.op == ADMITTED_OR_REFUSING then
          for i = first, last do
            charged[i] = 0
          end
        end
      end
      first = last + 1
    end

    if link == END then
      if refused then
        refusals = refusals + 1
        for i = 1, last do
          if forms[i].op == ADMITTED or forms[i].op == ADMITTED_OR_REFUSING then
            cells[i][USED] = cells[i][USED] - charged[i]
          end
        end
      end
      first, last, refused = 1, 0, false
    end
  end
end
