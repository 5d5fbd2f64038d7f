-- Twin of sliding_log.rs. The entries stay packed, 16 bytes each; `live` is the first one's offset.

local function read_log(raw, used, time, hits, window)
  if not raw or #raw % 16 ~= 8 then
    return 0, 0, '', 1
  end
  local live = 9
  while time + window <= now do
    used, live = used - hits, live + 16
    if live > #raw then
      return 0, 0, '', 1
    end
    time, hits = unpack_struct('<dd', raw, live)
  end
  return used, 0, raw, live
end

local function write_log(used, low, start, _, raw, live, window)
  local exact_entries = 1000
  local back, added = start - low, used - low
  -- The newest entry that is kept stands at `last`, unpacked.
  local last, time, hits = #raw - 15, 0, 0
  while last >= live do
    time, hits = unpack_struct('<dd', raw, last)
    if hits > back then
      break
    end
    back, last = back - hits, last - 16
  end
  local tail = ''
  if last >= live then
    hits = hits - back
    if time >= now then
      hits, added = hits + added, 0
    end
    tail = string.sub(raw, live, last - 1) .. pack('<dd', time, hits)
  end
  if added > 0 then
    time = #tail / 16 < exact_entries and now or now + -now % (window / exact_entries)
    tail = tail .. pack('<dd', time, added)
  elseif tail == '' then
    return nil
  end
  return pack('<d', used) .. tail, time + window
end
