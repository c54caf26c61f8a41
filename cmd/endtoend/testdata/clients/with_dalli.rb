require 'dalli'

def check(condition)
  raise 'check failed' unless condition
end

server = ARGV.join(':')
c = Dalli::Client.new(server, socket_timeout: 30)
check c.set('a', { any: 'object' }) && c.set('clé avec espace', 'b') && c.set('n', '40', 0, raw: true)
check c.get('a') == { any: 'object' } && c.get('missing').nil?
check c.get_multi('a', 'missing', 'clé avec espace').values == [{ any: 'object' }, 'b']
_, version = c.get_cas('a')
check c.set_cas('a', 'two', version) && !c.set_cas('a', 'three', version)
check c.incr('n', 5) == 45 && c.decr('n', 3) == 42 && c.incr('new', 1, 0, 7) == 7
check c.touch('n', 100) && !c.touch('missing', 100)
check c.delete('a') && !c.delete('a')
sleep 0.02 until c.stats[server]['count_exact'] == '1'
check c.stats[server]['curr_items'] == '3'
puts 'ok'
