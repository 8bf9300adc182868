"""Leases for plain clients. The races are shown with leases off, and then gone with them on."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.client import GUARD_FLAGS, store_line
from tests.harness.pools import POOLS
from tools.lab.wire import wait_for

EVERY_POOL = pytest.mark.parametrize("kind", ["sharded", "replicated", "cache_aside", "gutter",
                                              "sharded replica", "warming"])


def start(lab, kind="sharded", servers=None, **route):
    route = {"pool": "main", "leases": True, "lease_wait": "20s", "lease_ttl": 100, **route}
    return lab.configured(POOLS[kind](*(servers or lab.memcacheds(3))), routes=[route])


def clients(lab, proxy, count):
    return [lab.client(proxy) for _ in range(count)]


def begin_wait(proxy, client, key="k"):
    before = proxy.stats()["lease_waits"]
    client.send(f"get {key}\r\n")
    wait_for(lambda: proxy.stats()["lease_waits"] > before, "the get to wait")


@pytest.mark.parametrize("leases, reads", [(False, 100), (True, 1)])
def test_a_herd_over_two_proxies_makes_one_database_read(lab, leases, reads):
    servers = lab.memcacheds(3)
    proxies = [start(lab, servers=servers, leases=leases) for _ in range(2)]
    herd = [lab.client(proxies[number % 2]) for number in range(100)]
    readers, database = [], threading.Event()

    def read(client):
        if (value := client.get("k")) is None:
            readers.append(client)
            database.wait()
            client.set("k", value := b"row")
        return value

    with ThreadPoolExecutor(len(herd)) as threads:
        values = threads.map(read, herd)
        try:
            wait_for(lambda: len(readers) + sum(p.stats()["lease_waits"] for p in proxies) == 100,
                     "every client to miss or wait")
        finally:
            database.set()
        assert list(values) == [b"row"] * 100
    assert len(readers) == reads


@EVERY_POOL
@pytest.mark.parametrize("fill", ["set", "add"])
@pytest.mark.parametrize("leases, left", [(False, {b"old"}), (True, set())])
def test_a_fill_after_a_delete_leaves_no_stale_value(lab, kind, fill, leases, left):
    servers = lab.memcacheds(3)
    reader, writer = clients(lab, start(lab, kind, servers, leases=leases), 2)
    assert reader.get("k") is None
    assert writer.ask("delete k") == b"NOT_FOUND"
    assert reader.store(fill, "k", b"old") == (b"NOT_STORED" if leases else b"STORED")
    assert {lab.client(server).get("k") for server in servers} - {None} == left


def test_a_fill_is_copied_to_every_replica(lab):
    servers = lab.memcacheds(3)
    client = lab.client(start(lab, "replicated", servers))
    assert client.get("k") is None
    assert client.set("k", b"row") == b"STORED"
    assert [lab.client(server).get("k") for server in servers] == [b"row"] * 3


@pytest.mark.parametrize("write", [b"delete k\r\n", store_line("set", "k", b"new")])
def test_a_fill_does_not_undo_the_write_of_a_proxy_that_cannot_reach_the_granter(lab, write):
    servers = lab.memcacheds(3)
    proxy = start(lab, "replicated", servers, lease_wait="1ms")
    holder, waiter = clients(lab, proxy, 2)
    holder.ask("mg k N100")  # a client's own lease shows which replica grants
    others = [lab.client(s) for s in servers if lab.client(s).get("k") is None]
    assert len(others) == 2
    holder.ask("delete k")

    assert holder.get("k") is None and waiter.get("k") is None
    for other in others:
        other.send(write)
        other.line()
    assert holder.set("k", b"old") == b"STORED"
    assert b"old" not in [other.get("k") for other in others]
    for other in others:
        other.set("k", b"new")
    assert waiter.set("k", b"old") == b"NOT_STORED"
    assert b"old" not in [other.get("k") for other in others]


@EVERY_POOL
def test_a_fill_is_stored_with_its_flags_and_ttl(lab, kind):
    client = lab.client(start(lab, kind))
    for number in range(20):
        key = f"k{number}"
        while client.get(key) is None:  # in a cache_aside pool, once for each replica
            assert client.set(key, b"v", flags=7, ttl=1000) == b"STORED"
        _, flags, _ = client.meta(f"mg {key} f t")
        assert not flags or (flags["f"] == "7" and 900 < int(flags["t"]) <= 1000)


@pytest.mark.parametrize("write", [
    store_line("set", "k", b"new"), store_line("add", "k", b"new"), b"delete k\r\n",
    store_line("replace", "k", b"new"), store_line("append", "k", b"new"), b"incr k 1\r\n",
    store_line("cas", "k", b"new", suffix=" 999"), b"md k\r\n", b"flush_all\r\n"])
def test_any_write_treats_the_placeholder_as_absent_and_voids_the_lease(lab, write):
    servers = lab.memcacheds(3)
    holder, writer = clients(lab, start(lab, servers=servers), 2)
    assert holder.get("k") is None
    assert writer.talk(write) == lab.client(lab.memcached()).talk(write)
    assert holder.set("k", b"old") == b"NOT_STORED"
    assert writer.get("k") in (None, b"new")


def test_reads_treat_the_placeholder_as_absent_and_leave_the_lease(lab):
    servers = lab.memcacheds(3)
    holder, other = clients(lab, start(lab, servers=servers, lease_wait="0s"), 2)
    oracle = lab.client(lab.memcached())
    assert holder.get("k") is None
    for read in ["get k", "gets k", "gat 0 k", "gats 0 k", "touch k 0", "mg k v", "mg k", "mg k T0",
                 "mg k v T0", "mg k v q"]:
        assert other.talk(f"{read}\r\n") == oracle.talk(f"{read}\r\n"), read
    [home] = [client for client in map(lab.client, servers) if client.get("k") == b""]
    assert 0 < home.ttl("k") <= 100
    assert holder.set("k", b"v") == b"STORED"


@EVERY_POOL
def test_an_empty_value_is_a_hit(lab, kind):
    client = lab.client(start(lab, kind))
    while client.get("k") is None:
        assert client.set("k", b"") == b"STORED"
    # The primary decides an add. With cache_aside, only a read with `c` is sure to ask that one.
    while kind == "cache_aside" and client.ask("mg k c") == b"EN":
        assert client.set("k", b"") == b"STORED"
    assert client.store("add", "k", b"v") == b"NOT_STORED"


def test_waiters_fill_in_for_a_holder_that_never_does(lab):
    proxy = start(lab, lease_wait="50ms")
    holder, first, second = clients(lab, proxy, 3)
    assert [client.get("k") for client in (holder, first, second)] == [None] * 3
    assert proxy.stats()["lease_grants"] == 1
    assert first.set("k", b"row") == b"STORED"
    assert second.set("k", b"row") == b"NOT_STORED"
    assert holder.get("k") == b"row"


def test_the_fill_of_one_who_waited_in_vain_is_conditional_too(lab):
    holder, waiter, writer = clients(lab, start(lab, lease_wait="10ms"), 3)
    assert holder.get("k") is waiter.get("k") is None
    writer.ask("delete k")
    assert waiter.set("k", b"old") == b"NOT_STORED"
    assert writer.get("k") is None


def test_a_lease_runs_out(lab):
    proxy = start(lab, lease_ttl=2)
    holder, waiter = clients(lab, proxy, 2)
    assert holder.get("k") is waiter.get("k") is None
    assert proxy.stats()["lease_grants"] == 2
    assert holder.set("k", b"late") == b"NOT_STORED"


@pytest.mark.parametrize("kind", ["sharded", "replicated", "warming"])
def test_a_holder_that_disconnects_hands_its_lease_on(lab, kind):
    proxy = start(lab, kind, lease_wait="100s", lease_ttl=1000)
    holder, waiter = clients(lab, proxy, 2)
    assert holder.get("k") is None
    begin_wait(proxy, waiter)
    holder.close()
    assert waiter.values() == {}
    assert waiter.set("k", b"v") == b"STORED"


def test_a_holder_that_reads_again_does_not_wait_for_itself(lab):
    proxy = start(lab)
    holder = lab.client(proxy)
    assert holder.get("k") is None and holder.get_many(["k", "k"]) == {}
    assert holder.get_many(["new", "new"]) == {}
    assert holder.set("k", b"v") == holder.set("new", b"v") == b"STORED"
    assert (proxy.stats()["lease_grants"], proxy.stats()["lease_timeouts"]) == (2, 0)


def test_a_fill_on_another_connection_is_an_ordinary_write(lab):
    proxy = start(lab)
    holder, pooled, waiter = clients(lab, proxy, 3)
    assert holder.get("k") is None
    begin_wait(proxy, waiter)
    assert pooled.set("k", b"v") == b"STORED"
    assert waiter.values() == {"k": b"v"}
    holder.close()
    wait_for(lambda: proxy.stats()["curr_connections"] == 3, "the holder to be gone")
    assert pooled.get("k") == b"v"


def test_a_real_write_that_looks_like_a_fill_leaves_a_miss(lab):
    writer, other = clients(lab, start(lab), 2)
    assert writer.get("k") is None
    other.set("k", b"old")
    assert writer.set("k", b"new") == b"NOT_STORED"
    assert other.get("k") is None


def test_such_a_write_voids_a_newer_lease_but_starts_no_chain(lab):
    writer, second, third = clients(lab, start(lab), 3)
    assert writer.get("k") is None
    second.ask("delete k")
    assert second.get("k") is None
    assert writer.set("k", b"new") == b"NOT_STORED"
    assert third.get("k") is None
    assert second.set("k", b"old") == b"NOT_STORED"
    assert third.set("k", b"new") == b"STORED"


@pytest.mark.parametrize("between", ["get k", "delete k", "flush_all"])
def test_a_set_is_no_fill_once_its_connection_has_moved_on(lab, between):
    client, other = clients(lab, start(lab), 2)
    assert client.get("k") is None
    other.set("k", b"old")
    client.talk(f"{between}\r\n")
    assert client.set("k", b"new") == b"STORED"


def test_two_holders_do_not_wait_for_each_other(lab):
    one, two = clients(lab, start(lab, lease_wait="100s", lease_ttl=1000), 2)
    assert one.get("a") is two.get("b") is None
    one.send("get b\r\n")
    two.send("get a\r\n")
    wait_for(lambda: one.has_input() or two.has_input(), "one of them to be let go")
    freed, waiting, key = (one, two, "a") if one.has_input() else (two, one, "b")
    assert freed.values() == {}
    assert freed.set(key, b"v") == b"STORED"
    assert waiting.values() == {key: b"v"}


@pytest.mark.parametrize("interval, grants", [(0, 5), (1000, 1)])
def test_an_interval_limits_grants_across_deletes(lab, interval, grants):
    proxy = start(lab, lease_interval=interval, lease_wait="10ms")
    reader, writer = clients(lab, proxy, 2)
    for _ in range(5):
        assert reader.get("k") is None
        writer.ask("delete k")
    stats = proxy.stats()
    assert (stats["lease_grants"], stats["lease_waits"]) == (grants, 5 - grants)


def test_a_waiter_is_granted_the_lease_when_the_interval_ends(lab):
    proxy = start(lab, lease_interval=2)
    reader, writer = clients(lab, proxy, 2)
    assert reader.get("k") is None
    writer.ask("delete k")
    assert writer.get("k") is None
    assert (proxy.stats()["lease_grants"], proxy.stats()["lease_timeouts"]) == (2, 0)


def test_a_lease_outlives_a_reload(lab):
    proxy = start(lab)
    holder, writer = clients(lab, proxy, 2)
    assert holder.get("a") is holder.get("b") is None
    proxy.config_file.write_text(proxy.config_file.read_text() + "\n")
    proxy.await_log("the new configuration is in force")
    writer.ask("delete a")
    assert (holder.set("a", b"v"), holder.set("b", b"v")) == (b"NOT_STORED", b"STORED")


def test_a_passive_route_hides_placeholders_and_makes_none(lab):
    servers = lab.memcacheds(3)
    passive, holder = (lab.client(start(lab, servers=servers, leases=mode))
                       for mode in ("passive", True))
    assert passive.get("k") is holder.get("k") is passive.get("k") is None
    assert holder.set("k", b"v") == b"STORED"


def test_hits_are_still_merged(lab):
    proxy = start(lab)
    lab.load(proxy, "--workload=pipe", "--keys=1000", "--duration=0.3s")
    stats = proxy.stats()
    assert stats["batched_keys"] > 2 * stats["batches"] and stats["lease_grants"] == 0


def test_a_drain_does_not_wait_for_a_fill(lab):
    servers = lab.memcacheds(3)
    assert lab.client(start(lab, servers=servers)).get("k") is None
    route = {"pool": "main", "leases": True, "lease_wait": "1000s", "lease_ttl": 100}
    proxy = lab.configured(POOLS["sharded"](*servers), routes=[route], drain_timeout="10ms")
    waiter = lab.client(proxy)
    begin_wait(proxy, waiter)
    proxy.stop()
    assert waiter.rest() == b""


@pytest.mark.parametrize("command, reply", [
    ("append k 0 0 1\r\nx", b"NOT_STORED"), ("replace k 0 0 1\r\nx", b"NOT_STORED"),
    ("add k 0 0 1\r\nx", b"STORED"), ("set k 0 0 1\r\nx", b"STORED"), ("incr k 1", b"NOT_FOUND"),
    ("touch k 9", b"NOT_FOUND"), ("get k", b"END"), ("cas k 0 0 1 99\r\nx", b"NOT_FOUND"),
    ("md k C99", b"NF"), ("ms k 1 C99\r\nx", b"NF"), ("ms aw== 1 b C99\r\nx", b"NF"),
    ("ms k 1 C99 I\r\nx", b"NF"), ("ms k 1 C99 MA\r\nx", b"NS"), ("ma k C99", b"NF"),
    ("md k I", b"NF"), ("delete k", b"NOT_FOUND"), ("mg k v", b"EN"), ("gat 9 k", b"END")])
@pytest.mark.parametrize("leases", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_a_guard_that_a_dead_proxy_left_holds_no_command_up(lab, nested, leases, command, reply):
    servers = lab.memcacheds(3)
    first, second, third = (server.address for server in servers)
    pools = {"main": {"replicas": [first, second, third]}}
    if nested:
        pools = {"main": {"replicas": ["inner", third]}, "inner": {"replicas": [first, second]}}
    client = lab.client(lab.configured(pools, routes=[{"pool": "main", "leases": leases}]))
    for guarded in ([0], [1], [2], [0, 1], [0, 1, 2]):
        client.ask("delete k")
        for index in guarded:
            lab.client(servers[index]).ask(f"set k {GUARD_FLAGS} 0 0\r\n")
        gets = sum(server.stats()["cmd_get"] for server in servers)
        assert client.ask(command) == reply, guarded
        assert sum(server.stats()["cmd_get"] for server in servers) < gets + 1000, guarded
