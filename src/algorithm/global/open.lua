-- Goes before claim.lua. In a split, the claims run on a stand-in for each key, which has only this
-- region's part of the room. The replica is shown that too, and needs to know nothing of the split.

local opened, shown = {}, {}

-- The remainder goes to the regions of the highest ranks, so the parts add up to the whole. With
-- fewer hits than regions that would shut some out, and each part is rounded up.
local function stand_in(key, form)
  local cell = reopen(key.share)
  -- A leaky bucket would hold its calls for the hits that were set aside.
  if form.bound and form.meter == BUCKET then
    return cell
  end
  local rank = key.capacity >= regions and string.byte(ARGV[1], 2) or regions - 1
  local left = key.capacity + cell[BONUS] - cell[USED]
  local room = floor((left + rank) / regions)
  return reopen(amend(cell, now, room > 0 and left - room or regions - 1 - rank))
end

local function open(form, _, number) -- luacheck: ignore open
  local key, raw = open_own(form, number)
  opened[number], shown[number] = key, raw
  if key.is_split then
    key.share = share_of(key)
    if key.capacity >= 0 then
      local cell = stand_in(key, form)
      shown[number] = form.write(cell) or false
      return cell
    end
    return reopen(key.cell)
  end
  return key.cell
end
