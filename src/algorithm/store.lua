-- Follows claim.lua: stores the keys that changed, and replies.

local last_seconds, life
for place = 1, key_count do
  local key, cell = keys[place], cell_of_key[place]
  local changed = cell[USED] ~= cell[START] or cell[LOW] ~= cell[START]
  if changed and (declared or reply[place] ~= ELSEWHERE) then
    local raw, expires = cell[SHAPE].write(cell)
    if not raw then
      -- An ACL that denies it must not end a run that has charged other keys.
      redis.pcall('DEL', key)
    elseif not expires then
      call('SET', key, raw, 'KEEPTTL')
    else
      -- Formatting a number is slow, and the keys of a run mostly get the same life.
      local seconds = seconds_until(expires)
      if seconds ~= last_seconds then
        last_seconds, life = seconds, string.format('%d', seconds)
      end
      -- MGET shows a key of another type as absent. Replace it, and report it as unreadable.
      if reply[place] or not call('SET', key, raw, 'EX', life, 'NX') then
        reply[place] = reply[place] or ''
        call('SET', key, raw, 'EX', life)
      end
    end
  end
end

table.insert(reply, 1, now)
reply[key_count + 2] = refusals
return reply
