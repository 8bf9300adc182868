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


def is_primary(server, client, key):
    gets = server.stats()["cmd_get"]
    client.gets(key)
    return server.stats()["cmd_get"] > gets


@pytest.mark.parametrize("command, sent_as, reply, result", [
    ("incr {} 10", "ma", b"VA 2 ", b"12"), ("append {} 0 0 1\r\n5", "ms", b"HD c", b"16")],
    ids=["incr", "append"])
def test_a_returning_primary_overwrites_no_write_on_its_way(lab, command, sent_as, reply, result):
    primary, follower = lab.memcacheds(2)
    relay = lab.relay(follower)
    slow, quick = (lab.configured({"main": {"refill": False, "timeout": "20s", "replicas": [
        {"address": primary, "name": "a"}, {"address": path, "name": "b"}]}}, threads=1)
        for path in (relay, follower))
    late, prompt = lab.client(slow), lab.client(quick)
    late.set_many(dict.fromkeys(KEYS, 1))
    key = next(key for key in KEYS if is_primary(primary, prompt, key))
    primary.kill()
    await_outage(slow, primary, late)
    request = relay.hold_request(f"{sent_as} {key} ".encode())
    late.send(command.format(key) + "\r\n")
    request.await_catch()
    primary.start()
    quick.await_up(primary)
    # It would give the primary the value from before that write.
    wait_for(lambda: is_primary(primary, prompt, key), "the primary to be used")
    answer = relay.hold_reply(reply)
    request.release()
    answer.await_catch()
    assert prompt.ask(f"incr {key} 1") == result
    answer.release()
    late.line()
    assert [client.get(key) for client in (late, prompt)] == [result, result]


def test_no_write_builds_on_a_value_that_is_owed_a_delete(lab):
    primary, follower = lab.memcacheds(2)
    relay = lab.relay(follower)
    deleter, unaware = (lab.configured({"main": {"refill": False, "replicas": [
        {"address": primary, "name": "a"}, {"address": path, "name": "b"}]}})
        for path in (relay, follower))
    client = lab.client(unaware)
    wait_for(lambda: unaware.stats()["uptime"] > 4, "the replicas to be well known")
    for key in KEYS:
        client.ask(f"delete {key}")  # which leaves older tombstones
    client.set_many(dict.fromkeys(KEYS, 1))
    key = next(key for key in KEYS if is_primary(primary, client, key))
    relay.cut()
    assert lab.client(deleter).ask(f"delete {key}") == b"DELETED"
    assert client.store("replace", key, b"2") == b"NOT_STORED"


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
