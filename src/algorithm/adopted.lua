-- Twin of adopted.rs. It stands in place of cell.lua's `algorithm_of` and `open`, in a run whose
-- keys are all envoyproxy/ratelimit's. A shape's `extra` is the end of its window.

-- The expiry is set each time, since a shorter window that starts with this one has the same key.
-- Ten seconds more allow for the other service's clock.
local function write_count(cell)
  return string.format('%d', cell[USED]), cell[SHAPE].extra + 10000000
end

local function algorithm_of()
  return nil, write_count
end

local function open(shape, raw)
  local used = raw and string.find(raw, '^%d+$') and math.min(tonumber(raw), MOST) or 0
  return { shape, used, used, used, 0, false }
end
