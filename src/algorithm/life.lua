-- How long a key is kept. At least a second extra covers a clock that steps back a little.
local function seconds_until(expires)
  local left = (expires - now) / 1000000
  return 2 + (left > LONGEST_LIFE and LONGEST_LIFE or left > 0 and left - left % 1 or 0)
end
