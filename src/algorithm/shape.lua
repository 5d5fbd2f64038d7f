-- A calendar's edges follow at `offset`. Returns the offset after them.
local function shape_of(meter, window, rate, extra, offset)
  local read, write = algorithm_of(meter)
  local shape =
    { meter = meter, window = window, rate = rate, extra = extra, read = read, write = write }
  if meter == CALENDAR then
    shape.edges, offset = offset, offset + 48
  end
  return shape, offset
end
