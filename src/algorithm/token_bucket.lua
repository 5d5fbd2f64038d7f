-- Twin of token_bucket.rs.

local function read_bucket(raw, used, credit, at, window, rate)
  if not raw or #raw ~= 24 then
    return 0, 0, 0, now
  elseif now <= at then
    return used, 0, credit, at
  end
  local elapsed = now - at
  local part = elapsed % window
  local progress = part * rate + credit
  local tokens = floor(progress / window)
  credit = progress - tokens * window
  used = used - ((elapsed - part) / window * rate + tokens)
  if used <= 0 then
    return 0, 0, 0, now
  end
  return used, 0, credit > 0 and credit or 0, now
end

local function write_bucket(used, low, _, _, credit, at, window, rate)
  if low == 0 then
    credit = 0
  end
  local expires = rate > 0 and at + (used * window - credit) / rate or now + window
  return pack('<ddd', used, credit, at), expires
end
