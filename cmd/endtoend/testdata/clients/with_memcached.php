<?php
function check(bool $condition): void
{
    if (!$condition) {
        throw new Exception('check failed');
    }
}

[, $host, $port, $dialect] = $argv;
$c = new Memcached();
$c->setOption(Memcached::OPT_BINARY_PROTOCOL, $dialect === 'binary');
$c->addServer($host, (int) $port);

check($c->set('a', ['any' => 'array']) && $c->setMulti(['n' => 40, 'b' => 'text']));
check($c->get('a') === ['any' => 'array'] && $c->get('missing') === false);
check($c->getMulti(['b', 'missing', 'n']) === ['b' => 'text', 'n' => 40]);
$version = $c->get('a', null, Memcached::GET_EXTENDED)['cas'];
check($c->cas($version, 'a', 'two') && !$c->cas($version, 'a', 'three'));
check($c->increment('n', 5) === 45 && $c->decrement('n', 3) === 42);
// libmemcached lists keys only in the text protocol.
check($dialect === 'binary' || $c->getAllKeys() === ['a', 'b', 'n']);
check($c->touch('n', 2592001) && $c->get('n') === false);
check($c->delete('a') && !$c->delete('a'));
while ((int) $c->getStats()["$host:$port"]['count_exact'] !== 1) {
    usleep(20000);
}
check($c->getStats()["$host:$port"]['curr_items'] === 1);
check($c->getVersion()["$host:$port"] === '1.6.18');
echo "ok\n";
