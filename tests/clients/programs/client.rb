# Drives the server at HOST PORT with Dalli, which speaks the binary protocol.
require 'dalli'

def check(expected, actual)
  raise "expected #{expected.inspect}, but got #{actual.inspect}" unless expected == actual
end

cache = Dalli::Client.new(ARGV.join(':'), socket_timeout: 30)
values = (0...300).to_h { |i| ["k#{i}", { number: i }] }
# Quiet commands, with a noop after them.
cache.multi { values.each { |key, value| cache.set(key, value) } }
check values, cache.get_multi('absent', *values.keys)
check nil, cache.get('absent')
check %w[first first], [cache.fetch('lazy') { 'first' }, cache.fetch('lazy') { 'second' }]

check true, cache.add('text', 'b', 0, raw: true).positive?
check false, cache.add('text', 'x')
cache.append('text', 'c')
cache.prepend('text', 'a')
value, token = cache.get_cas('text')
check 'abc', value
newer = cache.set_cas('text', 'swapped', token)
check ['swapped', newer], cache.get_cas('text')
check false, cache.set_cas('text', 'lost', token)
check false, cache.delete_cas('text', token)
check true, cache.delete_cas('text', newer)
check true, cache.set_cas('k2', 'swapped', cache.get_multi_cas('k1', 'k2')['k2'][1]).positive?

check [nil, 10, 15, 12],
      [cache.incr('n'), cache.incr('n', 5, 0, 10), cache.incr('n', 5), cache.decr('n', 3)]
check [true, nil], [cache.touch('k1', 100), cache.touch('absent', 100)]
check({ number: 1 }, cache.gat('k1', 100))
%w[k3 absent].each { |key| cache.replace(key, 'z') }
check({ 'k3' => 'z' }, cache.get_multi('k3', 'absent'))
# Dalli passes on any key of up to 250 bytes.
odd = { 'a key' => 1, "line\r\nend" => 2, 'long key ' * 27 => 3 }
odd.each { |key, number| cache.set(key, number) }
check odd, cache.get_multi(odd.keys)
check true, cache.version.values.first.start_with?('1.6.')
check true, cache.stats.values.first['get_hits'].to_i > 300

check [true], cache.flush
check({}, cache.get_multi(values.keys))
puts 'binary passed'
