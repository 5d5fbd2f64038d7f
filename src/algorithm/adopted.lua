-- Twin of adopted.rs. It stands in place of cell.lua's `algorithm_of` and `open`, in a run whose
-- keys are all envoyproxy/ratelimit's. A shape's `extra` is the end of its window.

local function write_count(cell)
  return string.format('%d', cell[USED]), not cell[KEEPS_EXPIRY] and cell[SHAPE].extra
end

local function algorithm_of()
  return nil, write_count
end

local function open(shape, raw)
  local count = raw and string.find(raw, '^%d+$') and math.min(tonumber(raw), MOST)
  local used = count or 0
  return { shape, used, used, used, 0, count }
end
