-- A reset of a global key, here or in another region, starts a new era.

local function reset_life(shape)
  return math.max(2 * shape.window, LEAST_RESET_LIFE)
end

local function reset(key, era)
  add(key.cell, -key.cell[USED])
  key.cell, key.era, key.credit, key.raw_share = reopen(key.cell), era, 0, ''
  key.keep = math.max(key.keep, era + reset_life(key.shape))
end
