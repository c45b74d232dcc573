-- Every write to Redis. redis.go describes the layout; ARGV[1] names the step.
local directory, feed, history, withdrawn = unpack(KEYS) -- The leases follow.
local steps = {}

-- The feed is trimmed, to the previous mark, each time this much has been added.
local feedBytes = 4 * 1024 * 1024

local function get(field)
  return redis.call('HGET', directory, field) or ''
end

-- A full Redis refuses a script's first write if that needs memory, and no later
-- one. So a step either fails whole, or starts with this and cannot fail.
local function evenIfFull()
  redis.call('HDEL', directory, '#')
end

-- apply sets many records with one command, which takes half the time.
local function apply(chunk)
  local find, sub = string.find, string.sub
  local fields, count, at = {}, 0, 1
  local function flush()
    if count > 0 then redis.call('HSET', directory, unpack(fields, 1, count)) end
    count = 0
  end
  while at <= #chunk do
    local tab = find(chunk, '\t', at, true)
    local stop = find(chunk, '\n', tab, true)
    if stop == tab + 1 then
      flush()
      redis.call('HDEL', directory, sub(chunk, at, tab - 1))
    else
      fields[count + 1], fields[count + 2], count = sub(chunk, at, tab - 1), sub(chunk, tab + 1, stop - 1), count + 2
      if count == 2000 then flush() end
    end
    at = stop + 1
  end
  flush()
end

-- drop frees the checkpoint whose label is in that field.
local function drop(field)
  local pieces, index = '#piece:' .. get(field) .. ':', 1
  while redis.call('HDEL', directory, pieces .. index) == 1 do index = index + 1 end
  redis.call('HDEL', directory, field)
end

-- raise never lowers the format, which a withdrawal may have raised.
local function raise(format)
  redis.call('HSET', directory, '#format', math.max(tonumber(format), tonumber(get('#format')) or 1))
end

-- forget drops a few of the oldest events, if they are too old or the history too long.
local function forget(total, before, maxBytes, limit)
  for _ = 1, limit do
    local first = redis.call('XRANGE', history, '-', '+', 'COUNT', 1)[1]
    local at, upTo, event = tonumber(first[2][2]), tonumber(first[2][4]), first[2][6]
    if upTo == total or (at >= before and total - upTo + #event <= maxBytes) then return end
    redis.call('XTRIM', history, 'MAXLEN', redis.call('XLEN', history) - 1)
  end
end

-- lock takes or renews a turn.
function steps.lock(lease, holder, milliseconds)
  if (redis.call('GET', lease) or holder) ~= holder then return 'busy' end
  evenIfFull()
  redis.call('SET', lease, holder, 'PX', milliseconds)
  return 'done'
end

function steps.unlock(lease, holder)
  if redis.call('GET', lease) == holder then redis.call('DEL', lease) end
  return 'done'
end

-- touch is a write for replicas to acknowledge, which changes nothing.
function steps.touch()
  evenIfFull()
  redis.call('HINCRBY', directory, '#touched', 1)
  return 'done'
end

-- announce lists a withdrawal, in the place of one that was settled long ago.
function steps.announce(epoch, format, withdrawal, kept, whenFull)
  if string.match(get('#head'), '^%S*') ~= epoch then return 'conflict' end
  local number = (tonumber(get('#announced')) or 0) + 1
  if number - (tonumber(get('#settled')) or 0) > tonumber(kept) then return 'crowded' end
  if whenFull == '1' then evenIfFull() end
  raise(1)
  evenIfFull()
  redis.call('XADD', withdrawn, 'MAXLEN', 1, '*', 'number', number)
  redis.call('HDEL', directory, '#withdrawal:' .. (number - kept))
  redis.call('HSET', directory, '#announced', number, '#withdrawal:' .. number, withdrawal)
  raise(format)
  return 'done'
end

-- sync replaces the state of the Keystone sync, which is of bounded size.
function steps.sync(oldMark, mark, state)
  if string.sub(get('#sync'), 1, #mark) ~= oldMark then return 'conflict' end
  evenIfFull()
  redis.call('XADD', withdrawn, 'MAXLEN', 1, '*', 'sync', mark)
  redis.call('HSET', directory, '#sync', state, '#syncmark', mark)
  return 'done'
end

-- stage sets one chunk of a large write aside. It has no effect until the commit.
function steps.stage(head, index, chunk, whenFull)
  if index == '1' then
    if get('#staged') ~= '' then return 'conflict' end
  elseif get('#staged') ~= head or tonumber(get('#chunks')) ~= index - 1 then
    return 'conflict'
  end
  if whenFull == '1' then evenIfFull() end
  redis.call('HSET', directory, '#staged', head, '#chunks', index, '#chunk:' .. index, chunk)
  return 'done'
end

-- discard drops a few staged chunks, unless they are still to be folded or are
-- not those of head. With no head it drops anyone's.
function steps.discard(head)
  if get('#folded') ~= '' or (head ~= '' and get('#staged') ~= head and get('#staged') ~= '-') then return 'done' end
  local left = tonumber(get('#chunks')) or 0
  for _ = 1, math.min(left, 32) do
    redis.call('HDEL', directory, '#chunk:' .. left)
    left = left - 1
  end
  if left == 0 then
    redis.call('HDEL', directory, '#staged', '#chunks')
    return 'done'
  end
  redis.call('HSET', directory, '#staged', '-', '#chunks', left)
  return 'more'
end

-- piece stages one piece of a checkpoint. The first takes the place of any other that is staged.
function steps.piece(label, index, piece)
  if index ~= '1' and get('#packing') ~= label then return 'conflict' end
  -- This comes first, so that a full Redis refuses.
  redis.call('HSET', directory, '#piece:' .. label .. ':' .. index, piece)
  if index == '1' then
    drop('#packing')
    redis.call('HSET', directory, '#packing', label)
  end
  return 'done'
end

function steps.abandon(label)
  if get('#packing') == label then drop('#packing') end
  return 'done'
end

-- checkpoint puts the staged one in the place of the last.
function steps.checkpoint(label)
  if get('#packing') ~= label then return 'conflict' end
  drop('#checkpoint')
  redis.call('HDEL', directory, '#packing')
  redis.call('HSET', directory, '#checkpoint', label)
  return 'done'
end

-- commit makes a write: either the one chunk given, or the staged ones.
function steps.commit(format, parent, head, revision, chunk, staged, whenFull, unshared, settled, event, at, forgetBefore, historyBytes, trimmed, label)
  if get('#head') ~= parent or get('#folded') ~= '' then return 'conflict' end
  if staged ~= '0' and (get('#staged') ~= head or get('#chunks') ~= staged) then return 'conflict' end

  -- Nothing is rolled back, so let a missing right or a full Redis fail first.
  local last = redis.call('XREVRANGE', history, '+', '-', 'COUNT', 1)[1]
  local total = #event + (last and tonumber(last[2][4]) or 0)
  if whenFull == '1' then evenIfFull() end
  raise(1)
  evenIfFull()
  local id = revision .. '-0'
  local entry = {'XADD', feed, id, 'parent', parent, 'head', head, 'staged', staged, 'chunk', chunk}
  if parent == '' or type(redis.pcall(unpack(entry))) == 'table' then
    -- The feed has outlived its directory, and holds another history.
    redis.call('UNLINK', feed)
    redis.call(unpack(entry))
  end
  if redis.call('HINCRBY', directory, '#fed', #chunk + 200) > feedBytes then
    if get('#mark') ~= '' then redis.call('XTRIM', feed, 'MINID', get('#mark')) end
    redis.call('HSET', directory, '#mark', id, '#fed', 0)
  end

  redis.call('XADD', history, '*', 'at', at, 'total', string.format('%.0f', total), 'event', event)
  pcall(forget, total, tonumber(forgetBefore), tonumber(historyBytes), tonumber(trimmed))
  raise(format)
  redis.call('HSET', directory, '#head', head, '#unshared', unshared, '#settled', settled)
  if label ~= '' then steps.checkpoint(label) end
  if staged == '0' then apply(chunk) else redis.call('HSET', directory, '#folded', 0) end
  return 'done'
end

-- fold moves the next chunk of a committed write into the records.
function steps.fold()
  local folded = tonumber(get('#folded'))
  if not folded then return 'done' end
  evenIfFull()
  apply(get('#chunk:' .. (folded + 1)))
  if folded + 1 < tonumber(get('#chunks')) then
    redis.call('HSET', directory, '#folded', folded + 1)
    return 'more'
  end
  redis.call('HDEL', directory, '#folded')
  return 'done'
end

return steps[ARGV[1]](unpack(ARGV, 2))
