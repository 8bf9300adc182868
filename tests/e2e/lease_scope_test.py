"""Leases for clients that pool their connections, and for rows that do not exist."""

import itertools
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymemcache.client.base import PooledClient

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


@pytest.mark.parametrize("restarts", [False, True])
def test_a_void_lease_outlives_its_primary(lab, restarts):
    servers = lab.memcacheds(3)
    proxy = lab.replicated(servers, *BY_KEY)
    client, keys = lab.client(proxy), [f"k{i}" for i in range(30)]
    assert [(client.get(key), client.ask(f"delete {key}")) for key in keys] == [
        (None, b"NOT_FOUND")] * 30
    servers[0].kill()
    proxy.await_down(servers[0], lambda: client.set("other", b"v"))
    if restarts:
        servers[0].start()
        proxy.await_log(f"{servers[0].address} is up")
    for key in keys:
        assert client.set(key, b"stale") == b"NOT_STORED" and client.get(key) is None
        assert client.set(key, b"fresh") == b"STORED" and client.get(key) == b"fresh"


def test_the_outdated_fill_of_a_reader_that_gave_up_waiting_is_dropped(start):
    _, any_client = start("--lease_wait=10ms")
    assert [any_client().get("k") for _ in range(2)] == [None, None]
    assert any_client().set("k", b"first") == b"STORED"
    assert any_client().ask("delete k") == b"DELETED"
    assert any_client().set("k", b"stale") == b"NOT_STORED"
    assert any_client().get("k") is None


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
    ttls = re.findall(rb"(?: N|carpool:(?:crowd|void):\w+ 0 )(\d+)", b"".join(server.requests))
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
