-- A game's world: entities are born, move, send each other messages and die. The argument is the number of ticks.
local ticks = math.tointeger(arg[1])
local state = 1

local function below(bound)
  state = state * 48271 % 2147483647
  return state % bound
end

local function spawn(serial)
  local entity = { name = ('entity %d'):format(serial), place = { x = below(1000), y = below(1000) }, bag = {}, inbox = {} }
  for slot = 1, below(1 + below(12)) do
    entity.bag[slot] = { kind = 'item ' .. below(500), weight = below(50) }
  end
  local speed = 1 + below(5)
  entity.move = function(place)
    return { x = (place.x + speed) % 1000, y = (place.y + below(3)) % 1000 }
  end
  return entity
end

local world, born, digest = {}, 5000, 0
for index = 1, born do
  world[index] = spawn(index)
end

for tick = 1, ticks do
  for index, entity in ipairs(world) do
    entity.place = entity.move(entity.place)
    if below(4) == 0 then
      local inbox = world[1 + below(#world)].inbox
      inbox[#inbox + 1] = ('%s was at %d,%d on tick %d'):format(entity.name, entity.place.x, entity.place.y, tick)
    end
    if below(20) == 0 then
      local story = table.concat(entity.inbox, '\n')
      for _, item in ipairs(entity.bag) do
        story = story .. item.kind .. item.weight
      end
      for number in story:gmatch('%d+') do
        digest = (digest * 31 + #number + number:byte(-1)) % 1000003
      end
      born = born + 1
      world[index] = spawn(born)
    end
  end
end
print(digest)
