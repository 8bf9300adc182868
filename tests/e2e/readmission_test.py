"""No proxy uses a replica that has returned while another still writes its keys elsewhere."""

import pytest

from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
KEYS = [f"k{number}" for number in range(8)]


def take_turns(clients, count):
    """Returns the counters' new value."""
    for client in clients:
        count += 1
        for key in KEYS:
            assert client.gets(key)[0] == b"%d" % (count - 1)
            assert client.ask(f"incr {key} 1") == b"%d" % count
    return count


def await_outage(proxy, server, client):
    proxy.await_down(server, lambda: [client.ask(f"delete other{key}") for key in KEYS])


def test_counters_stay_exact_though_one_proxy_saw_no_restart(lab):
    servers = lab.memcacheds(2)
    busy, idle = (lab.replicated(servers, "--memory_poll=50ms") for _ in range(2))
    clients, count = [lab.client(idle), lab.client(busy)], 0
    clients[0].set_many(dict.fromkeys(KEYS, count))
    for server in servers * 3:
        server.kill()
        await_outage(busy, server, clients[1])
        count = take_turns(clients[1:], count)
        server.start()
        count = take_turns(clients * 2, count)
        for proxy in (busy, idle):
            proxy.await_first_refill()


@pytest.fixture
def held_off(lab):
    """A replica that keeps failing for one proxy, which has just found it again."""
    servers = lab.memcacheds(2)
    relay = lab.relay(servers[0])
    wary, other = (lab.configured({"main": {"replicas": [
        {"address": path, "name": "a"}, {"address": servers[1], "name": "b"}]}})
        for path in (relay, servers[0]))
    client, direct = lab.client(wary), lab.client(servers[0])
    for _ in range(5):
        wary.await_up(relay)
        client.set_many(dict.fromkeys([*KEYS, "owed"], 0))
        relay.cut()
        await_outage(wary, relay, client)
        client.ask("delete owed")
        relay.mend()
        wait_for(lambda: direct.get("owed") is None, "the replay")
    return [lab.client(other), client], lambda: wary.is_up(relay)


def test_a_replica_that_is_held_off_still_gets_its_deletes(held_off):
    clients, is_up = held_off
    count = take_turns(clients, 0)
    while not is_up():
        count = take_turns(clients, count)
