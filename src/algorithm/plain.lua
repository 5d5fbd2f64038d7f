-- What claim.lua and fixed_window.lua would do with a plain run; see plain.rs. Every function,
-- table and step costs Redis, so this is one pass with none to spare.

local offset, last = 1, 0
while last < key_count do
  -- The next keys, up to the `last`, each get so many checks on the same terms.
  local first = last + 1
  local times, window, most, amount, capacity, life
  last, times, window, most, amount, capacity, offset = unpack_struct('<HHdddd', input, offset)

  for place = first, last do
    local raw, start, bonus, finish = reply[place], 0, 0, 0
    if raw and #raw == 24 then
      start, bonus, finish = unpack_struct('<ddd', raw)
    end
    -- A value that could not have been written counts as none.
    local current = now < finish and start % 1 + bonus % 1 + finish % 1 == 0 and start >= 0
      and bonus >= 0 and start <= 2 ^ 53 and bonus <= 2 ^ 53 and finish <= 2 ^ 53
    if not current then
      start, bonus, finish = 0, 0, now - now % window + window
    end

    local used = start
    for _ = 1, times do
      if used <= most + bonus then
        local sum = used + amount
        used = sum <= MOST and sum or math.max(math.min(sum, capacity + bonus), used, MOST)
      end
    end

    if used ~= start and (declared or raw ~= ELSEWHERE) then
      local key, value = keys[place], pack('<ddd', used, bonus, finish)
      if current then
        call('SET', key, value, 'KEEPTTL')
      else
        life = life or string.format('%d', 2 + math.min(floor((finish - now) / 1e6), LONGEST_LIFE))
        -- MGET shows a key of another type as absent. Replace it, and report it as unreadable.
        if raw or not call('SET', key, value, 'EX', life, 'NX') then
          reply[place] = raw or ''
          call('SET', key, value, 'EX', life)
        end
      end
    end
  end
end

table.insert(reply, 1, now)
return reply
