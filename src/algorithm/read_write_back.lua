-- Reads a write-back up to its amendments: its shape, for how many seconds its reset is kept, the
-- cell that it restores and the time of that, the number of its amendments, and their offset.
local function read_write_back(offset)
  local meter, window, rate, extra, seconds, seen_at, size, amendments, shape
  meter, window, rate, extra, seconds, seen_at, size, amendments, offset =
    unpack_struct('<Bddddddd', input, offset)
  shape, offset = shape_of(meter, window, rate, extra, offset)
  local seen = size > 0 and open(shape, string.sub(input, offset, offset + size - 1))
  return shape, seconds, seen, seen_at, amendments, offset + size
end
