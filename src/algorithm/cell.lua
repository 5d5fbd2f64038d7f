-- What is the same for the keys of every algorithm.
--
-- A `shape` says how a key counts: its `meter`, `window` and `rate`; `extra`, which is a fixed
-- window's carry or a sliding window's slices; and for a calendar the offset of its `edges`.
-- It also has its algorithm's two functions:
--   read(shape, raw value or nil, the value's first three numbers) -> cell
--   write(cell) -> raw value or nil, and its new expiry or false to keep the old one

local function algorithm_of(meter)
  if meter < BUCKET then
    return read_fixed, write_fixed
  elseif meter == BUCKET then
    return read_bucket, write_bucket
  elseif meter == SLIDING then
    return read_sliding, write_sliding
  end
  return read_log, write_log
end

-- A value that could not have been written counts as none.
local function open(shape, raw)
  if raw and #raw >= 24 then
    local a, b, c = unpack_struct('<ddd', raw)
    if a % 1 + b % 1 + c % 1 == 0 and a >= 0 and b >= 0 and c >= 0
        and a <= 2 ^ 53 and b <= 2 ^ 53 and c <= 2 ^ 53 then
      return shape.read(shape, raw, a, b, c)
    end
  end
  return shape.read(shape)
end
