"""A cold pool fills itself from a warm one, and never with a value that has been replaced."""

import time

import pytest

from tests.harness.lab import needs_memcached


class Pools:
    def __init__(self, lab, **route):
        self.servers = lab.memcacheds(2)
        self.cold, self.warm = map(lab.client, self.servers)
        self.cold_relay, self.warm_relay = map(lab.relay, self.servers)
        self.proxy = lab.configured(
            {"new": {"servers": self.cold_relay, "warm_from": "old"},
             "old": {"servers": self.warm_relay}}, routes=[{"pool": "new", **route}])
        # They land on different reactors, so holding up one's connection does not hold the other.
        self.client, self.other = lab.client(self.proxy), lab.client(self.proxy)


@pytest.fixture
def pools(lab):
    return Pools(lab)


@pytest.mark.parametrize("read", ["get k", "gets k", "mg k v", "mg k v c N10", "lease-get k"])
def test_a_miss_is_read_from_the_warm_pool_and_copied(lab, read):
    pools = Pools(lab, leases=read.startswith("lease"))
    pools.warm.set("k", b"value", flags=77, ttl=1000)
    assert b"\r\nvalue\r\n" in pools.client.talk(f"{read}\r\n")
    _, flags, value = pools.cold.meta("mg k v f t")
    assert (value, flags["f"]) == (b"value", "77") and 900 < int(flags["t"]) <= 1000


def test_ttls_that_are_unlimited_or_over_30_days_are_kept(pools):
    year = 365 * 24 * 3600
    pools.warm.set("never", b"v")
    pools.warm.set("year", b"v", ttl=int(time.time()) + year)
    assert len(pools.client.get_many(["never", "year"])) == 2
    assert pools.cold.ttl("never") == -1
    assert abs(pools.cold.ttl("year") - year) < 100


@needs_memcached(1, 6, 10)
def test_a_miss_in_both_leaves_nothing_and_an_empty_value_is_a_hit(pools):
    pools.warm.set("empty", b"")
    for _ in range(2):
        assert pools.client.get_many(["absent", "empty"]) == {"empty": b""}
    assert pools.cold.get_many(["absent", "empty"]) == {"empty": b""}
    assert pools.cold.meta("mg empty")[1] == {}


def test_reads_of_the_warm_pool_are_batched(pools):
    values = {f"k{number}": b"v" for number in range(30)}
    pools.warm.set_many(values)
    assert pools.client.get_many(values) == values
    assert max(piece.count(b"mg ") for piece in pools.warm_relay.requests) > 1


def test_writes_reach_both_and_the_warm_pool_first(pools):
    hold = pools.cold_relay.hold_request(b"new")
    pools.client.send("set k 0 0 3\r\nnew\r\n")
    hold.await_catch()
    assert (pools.warm.get("k"), pools.cold.get("k")) == (b"new", None)
    hold.release()
    assert pools.client.line() == b"STORED" and pools.cold.get("k") == b"new"
    assert pools.client.ask("delete k") == b"DELETED"
    assert pools.warm.get("k") is pools.cold.get("k") is None


@needs_memcached(1, 6, 10)
def test_conditional_writes_see_what_only_the_warm_pool_has(pools):
    pools.warm.set_many({"count": b"41", "lock": b"mine", "swap": b"a"})
    assert pools.client.ask("incr count 1") == pools.client.get("count") == b"42"
    assert pools.client.ask("incr count 1") == pools.cold.get("count") == b"43"
    assert pools.client.store("add", "lock", b"yours") == b"NOT_STORED"
    assert pools.client.cas("swap", b"b", pools.client.gets("swap")[1]) == b"STORED"
    assert pools.cold.get("swap") == b"b"


def test_copying_with_add_restores_a_deleted_value(lab):
    """The fault that the placeholder prevents, as a client that warms the pool itself meets it."""
    cold, warm = (lab.client(lab.sharded([server])) for server in lab.memcacheds(2))
    warm.set("k", b"old")
    assert cold.get("k") is None
    copy = warm.get("k")
    for pool in warm, cold:
        pool.ask("delete k")
    cold.store("add", "k", copy)
    assert cold.get("k") == b"old"


@pytest.mark.parametrize("write, left", [("delete k", None), ("flush_all", None),
                                         ("set k 0 0 3\r\nnew", b"new"), ("touch k -1", None),
                                         ("append k 0 0 1\r\n!", b"old!")])
@needs_memcached(1, 6, 10)
def test_a_copy_that_races_a_write_does_not_restore_the_old_value(pools, write, left):
    pools.warm.set("k", b"old")
    hold = pools.warm_relay.hold_reply(b"old")
    pools.client.send("get k\r\n")
    hold.await_catch()
    assert pools.cold.get("k") == b""
    pools.other.ask(write)
    hold.release()
    assert pools.client.values() == {"k": b"old"}
    assert pools.cold.get("k") == pools.client.get("k") == left


def test_another_reader_does_not_see_the_placeholder(pools):
    pools.warm.set("k", b"old")
    hold = pools.warm_relay.hold_reply(b"old")
    pools.client.send("get k\r\n")
    hold.await_catch()
    assert pools.other.get("k") == b"old"
    hold.release()
    assert pools.client.values() == {"k": b"old"}


def test_either_pool_may_fail(pools):
    pools.client.set_many({"a": b"old", "b": b"old"})
    pools.warm_relay.cut()
    assert pools.client.get_many(["a", "absent"]) == {"a": b"old"}
    assert pools.client.ask("delete a") == b"DELETED"
    pools.warm_relay.mend()
    pools.proxy.await_up(pools.warm_relay)
    pools.cold_relay.cut()
    assert pools.client.get_many(["a", "b"]) == {"b": b"old"}


@pytest.mark.parametrize("cold", [{"replicas": [0, 1]}, {"servers": [0], "gutter": "spare"},
                                  {"replicas": [0, 1], "writes": "cache_aside", "score": "equal"}])
@needs_memcached(1, 6, 10)
def test_every_kind_of_pool_can_be_warmed(lab, cold):
    servers, warm = lab.memcacheds(2), lab.memcacheds(2)
    pools = {"new": {name: [servers[i] for i in value] if isinstance(value, list) else value
                     for name, value in cold.items()} | {"warm_from": "old"},
             "old": {"replicas": warm}}
    if "gutter" in cold:
        pools["spare"] = {"servers": servers.pop()}
    for server in warm:
        lab.client(server).set("k", b"v")
    client = lab.client(lab.configured(pools))
    assert [client.get("k") for _ in range(60)] == [b"v"] * 60
    assert [lab.client(server).get("k") for server in servers] == [b"v"] * len(servers)


def test_the_stats_show_the_cold_pools_own_hit_rate(pools):
    pools.warm.set("k", b"v")
    for _ in range(4):
        assert pools.client.get("k") == b"v"
    stats = pools.proxy.stats("pools")
    assert [stats[f"new:{name}"] for name in
            ("cold_hits", "cold_misses", "cold_hit_percent", "copies")] == [3, 1, 75, 1]
