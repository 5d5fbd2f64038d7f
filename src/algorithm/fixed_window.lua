-- Twin of fixed_window.rs. `edges` is the offset of a calendar's bounds in the claims.
-- `settled` says that the key's expiry is already right.

local function read_fixed(raw, used, carried, last, window, rate, carry, edges)
  if raw and #raw ~= 24 then
    raw = nil
  end
  if raw and now < last then
    return used, carried, last, carry == 0
  end
  local start = now - now % window
  local before, finish = start - window, start + window
  if edges then
    local e = { unpack_struct('<dddddd', claims, edges) }
    start = now - (now - e[6]) % window
    before, finish = start - window, start + window
    for i = 3, 6 do
      if now < e[i] then
        before, start, finish = e[i - 2], e[i - 1], e[i]
        break
      end
    end
  end
  if not raw or carry == 0 then
    return 0, 0, finish
  elseif last == start then
    return 0, math.min(math.max(rate + carried - used, 0), carry), finish
  end
  return 0, last == before and carry or 0, finish
end

local function write_fixed(used, _, _, carried, finish, settled, window, _, carry)
  local expires = not settled and (carry > 0 and finish + 2 * window or finish)
  return pack('<ddd', used, carried, finish), expires
end
