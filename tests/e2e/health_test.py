"""Servers that die, stall and return, and what their neighbours notice of it."""

import time

import pytest

from tests.harness.client import store_line
from tools.lab.wire import wait_for


def outages(proxy, server):
    return proxy.stats("servers")[f"{server.address}:outages"]


def test_a_dead_shards_keys_fail_and_do_not_move(lab):
    dead, alive = lab.memcacheds(2)
    proxy = lab.sharded([dead, alive])
    [key] = lab.keys_on(proxy, dead)
    client = lab.client(proxy)
    dead.kill()
    proxy.await_down(dead, lambda: client.ask(f"get {key}"))
    assert client.set(key, b"v") == b"SERVER_ERROR server unavailable"
    assert lab.client(alive).get(key) is None

    dead.start()
    proxy.await_up(dead)
    assert client.set(key, b"v") == b"STORED"
    proxy.await_log(" is up")
    assert proxy.log().count(" is down") == proxy.log().count(" is up") == 1


def test_closed_idle_connections_cost_nothing(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--threads=1")
    client = lab.client(proxy)
    client.set("k", b"v")
    for _ in range(3):
        relay.drop_connections()
        assert client.get("k") == b"v"
    assert outages(proxy, relay) == 0


def test_a_get_survives_a_connection_that_a_firewall_forgot(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--threads=1", "--timeout=1s")
    client = lab.client(proxy)
    client.set("k", b"v")
    relay.forget_connections()
    assert client.get("k") == b"v"
    assert outages(proxy, relay) == 0


@pytest.mark.parametrize("kind", ["sharded", "replicated"])
def test_an_incr_whose_reply_is_lost_is_not_repeated(lab, kind):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    client = lab.client(getattr(lab, kind)(relays))
    client.set("n", 41)
    for relay in relays:
        relay.hold_reply(b"42")
    client.send("incr n 1\r\n")
    wait_for(lambda: b"42" in [lab.client(server).get("n") for server in servers], "the incr")
    for relay in relays:
        relay.drop_connections()
    assert client.line().startswith(b"SERVER_ERROR")
    assert sum(server.stats()["incr_hits"] for server in servers) == 1


def test_nothing_waits_on_a_silent_server_and_only_a_probe_brings_it_back(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    proxy = lab.sharded([relay], "--timeout=1s")
    client = lab.client(proxy)
    server.freeze()
    assert client.ask("get k") == b"SERVER_ERROR server timed out"
    proxy.await_down(relay)
    for _ in range(100):
        assert client.ask("get k") == b"SERVER_ERROR server unavailable"
    server.thaw()
    proxy.await_up(relay)
    assert relay.requests == [b"get k\r\n"]


def test_a_server_that_passes_probes_but_fails_traffic_waits_ever_longer(lab):
    server = lab.scripted(lambda line, connection: False)
    proxy = lab.sharded([server], "--threads=1")
    client = lab.client(proxy)
    for least_seconds in [0.1, 0.2, 0.4, 0.8]:
        start, probes = time.monotonic(), server.probes
        wait_for(lambda: client.ask("get k") and server.probes > probes, "the next probe")
        assert time.monotonic() - start >= least_seconds
        proxy.await_up(server)


def test_a_flood_for_a_frozen_server_holds_up_no_other_key(lab):
    frozen, healthy = lab.memcacheds(2)
    proxy = lab.sharded([frozen, healthy], "--threads=1", "--timeout=1h")
    [on_frozen], [on_healthy] = lab.keys_on(proxy, frozen), lab.keys_on(proxy, healthy)
    frozen.freeze()
    flooders = [lab.client(proxy) for _ in range(90)]
    for flooder in flooders:
        flooder.send(store_line("set", on_frozen, bytes(1_000_000)) + b"get key0 key1\r\n" * 500)
    wait_for(lambda: proxy.stats()["shed_requests"] > 0, "the full queue to shed load")
    assert lab.client(proxy).get(on_healthy) == b"old"
    frozen.thaw()
    assert {flooder.line() for flooder in flooders} == {
        b"STORED", b"SERVER_ERROR server overloaded"}


def trickle(value, pieces, pause_seconds):
    def script(line, connection):
        for key in line.split()[1:]:
            connection.sendall(b"VALUE %s 0 %d\r\n" % (key, len(value) * pieces))
            for _ in range(pieces):
                time.sleep(pause_seconds)
                connection.sendall(value)
            connection.sendall(b"\r\n")
        connection.sendall(b"END\r\n")
    return script


def test_a_server_is_not_ejected_while_bytes_flow(lab):
    server = lab.scripted(trickle(bytes(1 << 20), pieces=1, pause_seconds=0.03))
    proxy = lab.sharded([server], "--timeout=4s", "--deadline=200s")
    assert len(lab.client(proxy).get_many([f"k{i}" for i in range(256)])) == 256
    assert outages(proxy, server) == proxy.stats()["upstream_failures"] == 0


def test_a_request_ends_at_its_deadline_however_steadily_bytes_flow(lab):
    server = lab.scripted(trickle(b"x", pieces=100_000, pause_seconds=0.01))
    proxy = lab.sharded([server], "--timeout=1s", "--deadline=1.5s")
    assert lab.client(proxy).ask("get k") == b"SERVER_ERROR server timed out"
