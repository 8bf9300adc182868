"""Leases for clients that pool their connections, and for rows that do not exist."""

import itertools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymemcache.client.base import PooledClient

from tests.e2e.migrations import pool
from tests.harness.client import store_line
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
BY_KEY = ("--leases", "--lease_scope=key", "--lease_ttl=60")


@pytest.fixture(params=["sharded", "replicated"])
def start(lab, request):
    """Starts two proxies, and returns a function that makes each call on another connection."""
    def run(*flags):
        servers = lab.memcacheds(2)
        proxies = [getattr(lab, request.param)(servers, *BY_KEY, *flags) for _ in range(2)]
        clients = itertools.cycle([lab.client(proxy) for proxy in proxies for _ in range(3)])
        return proxies, lambda: next(clients)
    return run


def test_a_herd_on_one_pooled_client_reads_the_database_once(start):
    proxies, _ = start("--lease_wait=30s")
    host, port = proxies[0].address.split(":")
    cache = PooledClient((host, int(port)), max_pool_size=30, default_noreply=False)
    reads = []

    def page(_):
        if (value := cache.get("row")) is None:
            reads.append(threading.get_ident())
            wait_for(lambda: proxies[0].stats()["lease_waits"] >= 29, "the others to wait")
            cache.set("row", value := b"value")
        return value

    with ThreadPoolExecutor(30) as threads:
        assert set(threads.map(page, range(30))) == {b"value"}
    cache.close()
    assert len(reads) == 1


def test_a_fill_whose_miss_came_before_a_delete_is_dropped(start):
    _, any_client = start()
    assert any_client().get("k") is None
    assert any_client().ask("delete k") == b"NOT_FOUND"
    assert any_client().set("k", b"stale") == b"NOT_STORED"
    assert any_client().get("k") is None
    assert any_client().set("k", b"fresh") == b"STORED"
    assert any_client().get("k") == b"fresh"


KEYS = [f"k{i}" for i in range(30)]
POOLS = {
    "sharded": lambda servers: {"main": {"servers": servers}},
    "gutter": lambda servers: {"main": {"servers": servers[:1], "gutter": "spare"},
                               "spare": {"servers": servers[1:]}},
    "replicated": lambda servers: {"main": {"replicas": servers}},
    "cache_aside": lambda servers: {"main": {"replicas": servers, "writes": "cache_aside"}},
}


def routes_by_key(**leases):
    return [{"pool": "main", "leases": True, "lease_scope": "key", "lease_ttl": 60, **leases}]


def by_key(lab, pools, **leases):
    return lab.configured(pools, routes=routes_by_key(**leases))


@pytest.mark.parametrize("steps", ["delete restart", "restart delete", "delete restart get",
                                   "restart get fill delete", "kill delete start", "delete kill"])
@pytest.mark.parametrize("kind", POOLS)
def test_a_void_lease_outlives_its_server(lab, kind, steps):
    servers = lab.memcacheds(3)
    proxies = [by_key(lab, POOLS[kind](servers), lease_wait="1ms") for _ in range(2)]
    reader, writer = map(lab.client, proxies)
    assert [reader.get(key) for key in KEYS] == [None] * 30
    for step in steps.replace("restart", "kill start").split():
        if step == "kill":
            servers[0].kill()
            for proxy in proxies:
                await_outage(lab, proxy, servers[0])
        elif step == "start":
            servers[0].start()
            for proxy in proxies:
                proxy.await_up(servers[0])
        else:
            command = "set {} 0 0 3\r\nold\r\n" if step == "fill" else step + " {}\r\n"
            writer.talk("".join(map(command.format, KEYS)))
    replies = [writer.set(key, b"old") for key in KEYS]
    assert b"STORED" not in replies and b"NOT_STORED" in replies
    assert b"VALUE" not in reader.talk("".join(f"get {key}\r\n" for key in KEYS))
    # The fill was the only one on its way.
    if steps.endswith("start") or (steps.endswith("kill") and kind != "sharded"):
        assert all(writer.set(key, b"new") == b"STORED" for key in KEYS)
        assert reader.get_many(KEYS) == dict.fromkeys(KEYS, b"new")


def await_outage(lab, proxy, server):
    client = lab.client(proxy)
    proxy.await_down(server, lambda: client.talk("".join(f"mg x{i}\r\n" for i in range(30))))


@pytest.mark.parametrize("kind", POOLS)
def test_a_good_fill_is_stored_after_its_servers_restart(lab, kind):
    servers = lab.memcacheds(3)
    proxy = by_key(lab, POOLS[kind](servers))
    client = lab.client(proxy)
    assert [client.get(key) for key in KEYS] == [None] * 30
    servers[0].kill()
    await_outage(lab, proxy, servers[0])
    servers[0].start()
    proxy.await_up(servers[0])
    for key in KEYS:
        assert client.set(key, b"fill") == b"STORED" and client.get(key) == b"fill"
        assert client.ask(f"delete {key}") == b"DELETED" and client.set(key, b"next") == b"STORED"


@pytest.mark.parametrize("kind", ["sharded", "replicated"])
def test_a_void_lease_outlives_the_eviction_of_its_counts(lab, kind):
    servers = [lab.relay(server) for server in lab.memcacheds(2)]
    client = lab.client(by_key(lab, POOLS[kind](servers)))
    assert client.get("k") is None and client.ask("delete k") == b"NOT_FOUND"
    for server in servers:
        items = set(re.findall(r"carpool:lease:\w+:\d+", str(b"".join(server.requests))))
        assert b"DELETED" in lab.client(server).talk("".join(f"delete {it}\r\n" for it in items))
    assert client.set("k", b"old") == b"NOT_STORED"
    assert client.get("k") is None


def test_the_fill_after_a_failed_get_does_not_pass_a_delete(lab):
    servers = lab.memcacheds(2)
    proxy = by_key(lab, POOLS["sharded"](servers))
    client = lab.client(proxy)
    servers[0].kill()
    failed = [key for key in KEYS if client.ask(f"mg {key} v").startswith(b"SERVER_ERROR")]
    servers[0].start()
    proxy.await_up(servers[0])
    client.talk("".join(f"delete {key}\r\n" for key in failed))
    assert {client.set(key, b"old") for key in failed} == {b"NOT_STORED"}


def test_an_incr_that_misses_makes_no_way_for_an_outdated_fill(start):
    _, client = start()
    assert client().get("k") is None
    assert client().ask("delete k") == client().ask("incr k 1") == b"NOT_FOUND"
    assert client().set("k", b"1") == b"NOT_STORED"
    assert client().store("add", "k", b"2") == b"STORED"


@pytest.mark.parametrize("size", [2, 3])
def test_a_void_lease_outlives_the_replacement_of_a_dead_server(lab, size):
    dead, *others, new = lab.memcacheds(size + 1)
    proxy = by_key(lab, pool([dead, *others]))
    client, keys = lab.client(proxy), [f"k{i}" for i in range(100)]
    assert client.get_many(keys) == {}
    dead.kill()
    lab.reconfigure(proxy, pool([new, *others]), routes=routes_by_key())
    proxy.await_log("is ready for new keys", size)
    wait_for(lambda: b"ERROR" not in client.talk("".join(f"delete {key}\r\n" for key in keys)),
             "the keys to have a home")
    assert {client.set(key, b"old") for key in keys} == {b"NOT_STORED"}


@pytest.mark.parametrize("kind", ["servers", "replicas"])
def test_servers_that_join_do_not_displace_a_keys_witnesses(lab, kind):
    servers = lab.memcacheds(8)
    proxy = by_key(lab, pool(servers[:2], "1h", kind))
    client, keys = lab.client(proxy), [f"k{i}" for i in range(100)]
    assert client.get_many(keys) == {}
    servers[0].kill()
    await_outage(lab, proxy, servers[0])
    servers[0].start()
    proxy.await_up(servers[0])
    lab.reconfigure(proxy, pool(servers, "1h", kind), routes=routes_by_key())
    client.talk("".join(f"delete {key}\r\n" for key in keys))
    assert {client.set(key, b"old") for key in keys} == {b"NOT_STORED"}


def test_a_void_lease_outlives_one_outage_after_another(lab):
    servers = [lab.relay(server) for server in lab.memcacheds(3)]
    proxy = by_key(lab, POOLS["sharded"](servers))
    client = lab.client(proxy)
    for server, command in zip(servers, ["get", "delete"]):
        server.cut()
        await_outage(lab, proxy, server)
        client.talk("".join(f"{command} {key}\r\n" for key in KEYS))
        server.mend()
        proxy.await_up(server)
    assert {client.set(key, b"old") for key in KEYS} == {b"NOT_STORED"}


def test_keys_do_not_move_while_a_lease_from_before_is_good(lab):
    old, new = lab.memcacheds(2), lab.memcacheds(2)
    proxy = by_key(lab, pool(old), lease_ttl=5)
    began = time.monotonic()
    lab.reconfigure(proxy, pool(new), routes=routes_by_key(lease_ttl=5))
    proxy.await_log("has handed over its keys")
    assert time.monotonic() - began >= 5


def test_the_outdated_fill_of_a_reader_that_gave_up_waiting_is_dropped(start):
    _, any_client = start("--lease_wait=10ms")
    assert [any_client().get("k") for _ in range(2)] == [None, None]
    assert any_client().set("k", b"first") == b"STORED"
    assert any_client().ask("delete k") == b"DELETED"
    assert any_client().set("k", b"stale") == b"NOT_STORED"
    assert any_client().get("k") is None


@pytest.mark.parametrize("is_filled_first", [False, True])
def test_a_key_is_cached_again_as_soon_as_the_outdated_fills_are_in(start, is_filled_first):
    _, any_client = start("--lease_wait=10ms")
    assert [any_client().get("k") for _ in range(4)] == [None] * 4
    if is_filled_first:
        assert any_client().set("k", b"first") == b"STORED"
    any_client().ask("delete k")
    for _ in range(4 - is_filled_first):
        assert any_client().set("k", b"stale") == b"NOT_STORED"
    for _ in range(2):
        assert any_client().get("k") is None and any_client().set("k", b"new") == b"STORED"
        assert any_client().ask("delete k") == b"DELETED"


def test_fills_that_come_together_are_each_counted(lab, start):
    proxies, any_client = start("--lease_wait=1ms")
    clients = [lab.client(proxy) for proxy in proxies * 3]
    for key in KEYS:
        assert [client.get(key) for client in clients] == [None] * 6
        for client in clients:
            client.send(store_line("set", key, b"row"))
        assert b"STORED" in [client.line() for client in clients]
        any_client().ask(f"delete {key}")
        assert any_client().get(key) is None and any_client().set(key, b"new") == b"STORED"


def test_no_new_lease_is_granted_until_the_outdated_fills_are_in(start):
    proxies, any_client = start("--lease_wait=10ms")
    assert [any_client().get("k") for _ in range(3)] == [None] * 3
    any_client().ask("delete k")
    assert any_client().set("k", b"stale") == b"NOT_STORED" and any_client().get("k") is None
    assert sum(proxy.stats()["lease_grants"] for proxy in proxies) == 1


def test_a_row_that_is_created_after_misses_gets_cached_however_busy_its_readers(start):
    _, any_client = start("--lease_wait=10ms", "--lease_ttl=3")
    assert [any_client().get("k") for _ in range(3)] == [None] * 3
    any_client().ask("delete k")
    wait_for(lambda: any_client().get("k") is None and any_client().set("k", b"row") == b"STORED",
             "a fill to be stored")
    assert any_client().get("k") == b"row"


def test_updates_after_the_fill_are_stored_on_any_connection(start):
    _, any_client = start()
    for i in range(30):
        assert any_client().get(f"k{i}") is None
        for value in [b"fill", b"update"] * (1 + i % 3):
            assert any_client().set(f"k{i}", value) == b"STORED"
        assert any_client().get(f"k{i}") == b"update"
        assert any_client().ask(f"delete k{i}") == b"DELETED"
        assert any_client().set(f"k{i}", b"again") == b"STORED"


def test_a_miss_is_remembered_for_all_of_lease_ttl(lab):
    """memcached's clock moves in whole seconds, so an item may expire up to one early."""
    server = lab.relay(lab.memcached())
    proxy = lab.sharded([server], *BY_KEY, "--lease_wait=1ms")
    for _ in range(2):
        assert lab.client(proxy).get("k") is None
    assert lab.client(proxy).ask("delete k") == b"NOT_FOUND"
    ttls = re.findall(rb"(?: [NT]|carpool:lease:void:\w+ 0 )(\d+)", b"".join(server.requests))
    assert len(ttls) >= 3 and set(ttls) == {b"61"}


@pytest.mark.parametrize("scope", ["key", "connection"])
def test_a_key_that_nobody_fills_stops_making_readers_wait(lab, scope):
    server = lab.memcached()
    proxy = lab.sharded([server], "--leases", f"--lease_scope={scope}",
                        "--lease_wait=50ms", "--lease_ttl=60")
    holder = lab.client(proxy)
    assert holder.get("k") is None
    for _ in range(20):
        page = lab.client(proxy)
        assert page.get("k") is None
        page.close()
    assert proxy.stats()["lease_waits"] == 1

    # Once it has been filled, its readers wait again.
    late = lab.client(proxy)
    assert late.get("k") is None and late.set("k", b"v") == b"STORED"
    lab.client(server).ask("delete k")
    assert holder.get("k") is None and late.get("k") is None
    assert proxy.stats()["lease_waits"] == 2


def test_pages_that_connect_for_a_missing_row_do_not_queue_up_for_its_lease(lab):
    proxy = lab.sharded(lab.memcacheds(1), "--leases", "--lease_wait=1h", "--lease_ttl=3600")
    for _ in range(2):
        page = lab.client(proxy)
        assert page.get("k") is None
        page.close()
        wait_for(lambda: proxy.stats()["curr_connections"] == 1, "the lease to be given back")
    assert [lab.client(proxy).get("k") for _ in range(10)] == [None] * 10


def test_a_second_readers_fill_makes_no_way_for_a_void_one(start):
    _, client = start("--lease_wait=50ms")
    assert client().get("k") is None
    client().ask("delete k")
    assert client().get("k") is None
    assert client().set("k", b"new") == client().set("k", b"old") == b"NOT_STORED"
    assert client().get("k") is None
