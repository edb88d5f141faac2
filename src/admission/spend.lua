-- Takes what a node has spent from the fleet's buckets, and returns their levels.
-- Each key has three arguments: tokens a second, the highest level, and tokens spent.
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
local levels = {}
for index, key in ipairs(KEYS) do
  local rate, highest = tonumber(ARGV[3 * index - 2]), tonumber(ARGV[3 * index - 1])
  local stored = redis.call('HMGET', key, 'tokens', 'as_of')
  local level = highest
  if stored[1] then
    level = math.min(highest, stored[1] + math.max(now - stored[2], 0) * rate)
  end
  level = level - ARGV[3 * index]
  redis.call('HSET', key, 'tokens', level, 'as_of', now)
  redis.call('EXPIRE', key, string.format('%d', math.min((highest - level) / rate + 2, 1e9)))
  -- As a number it would lose its fraction.
  levels[index] = tostring(level)
end
return levels
