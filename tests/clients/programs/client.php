<?php
// Drives the server at HOST PORT with php-memcached, in each protocol.

function check($expected, $actual) {
    if ($expected === $actual) return;
    throw new Exception(var_export(['expected' => $expected, 'actual' => $actual], true));
}

function drive(Memcached $cache) {
    $values = [];
    for ($i = 0; $i < 300; $i++) $values["k$i"] = ['number' => $i];
    check(true, $cache->setMulti($values));
    check($values, $cache->getMulti(['absent', ...array_keys($values)]));
    check(false, $cache->get('absent'));
    check(Memcached::RES_NOTFOUND, $cache->getResultCode());

    check([true, false], [$cache->add('text', 'b'), $cache->add('text', 'x')]);
    check([true, true], [$cache->append('text', 'c'), $cache->prepend('text', 'a')]);
    $item = $cache->get('text', null, Memcached::GET_EXTENDED);
    check('abc', $item['value']);
    check(true, $cache->cas($item['cas'], 'text', 10));
    check(false, $cache->cas($item['cas'], 'text', 11));
    check(Memcached::RES_DATA_EXISTS, $cache->getResultCode());
    $items = $cache->getMulti(['k1', 'k2'], Memcached::GET_EXTENDED);
    check(true, $cache->cas($items['k2']['cas'], 'k2', 'swapped'));

    check([15, 12], [$cache->increment('text', 5), $cache->decrement('text', 3)]);
    check(false, $cache->increment('absent'));
    check([true, false], [$cache->touch('text', 100), $cache->touch('absent', 100)]);
    check([true, false], [$cache->replace('text', 'z'), $cache->replace('absent', 'z')]);
    check([true, false], [$cache->delete('text'), $cache->delete('text')]);
    $large = random_bytes(500000);
    check([true, true], [$cache->set('large', $large), $cache->get('large') === $large]);
    check(['1.6.18'], array_values($cache->getVersion()));
    check(true, array_values($cache->getStats())[0]['get_hits'] > 300);

    if ($cache->getOption(Memcached::OPT_BINARY_PROTOCOL)) {
        check([7, 8], [$cache->increment('new', 1, 7, 100), $cache->increment('new', 1, 7, 100)]);
        check([true, 'v'], [$cache->set('a key', 'v'), $cache->get('a key')]);
    }
    check(true, $cache->flush());
    check([], $cache->getMulti(array_keys($values)));
}

foreach (['text', 'binary'] as $protocol) {
    $cache = new Memcached();
    check(true, $cache->setOptions([
        Memcached::OPT_BINARY_PROTOCOL => $protocol === 'binary',
        Memcached::OPT_COMPRESSION => false,  // it rules out append
        Memcached::OPT_TCP_NODELAY => true,
        Memcached::OPT_CONNECT_TIMEOUT => 30000,
        Memcached::OPT_POLL_TIMEOUT => 30000,
    ]));
    $cache->addServer($argv[1], (int)$argv[2]);
    drive($cache);
    echo "$protocol passed\n";
}
