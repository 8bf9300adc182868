"""Writes leave replicas in agreement, or without the key."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.client import store_line
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

POLICIES = ["--writes=all", "--writes=cache_aside"]


def copies(lab, servers, key):
    return [lab.client(server).get(key) for server in servers]


@needs_memcached(1, 6, 10)
def test_a_store_reaches_every_replica_with_its_flags_and_ttl(lab):
    servers = lab.memcacheds(3)
    client = lab.client(lab.replicated(servers))
    client.set("k", 1, flags=7, ttl=5000)
    assert client.ask("incr k 4") == b"5"
    assert client.store("append", "k", b"0") == b"STORED"
    for server in servers:
        _, flags, value = lab.client(server).meta("mg k v f t")
        assert (value, flags["f"]) == (b"50", "7") and 4900 < int(flags["t"]) <= 5001
    assert client.ask("delete k") == b"DELETED"
    assert copies(lab, servers, "k") == [None] * 3


@pytest.mark.parametrize("victim", [0, 1])
def test_every_command_succeeds_when_either_replica_is_killed(lab, victim):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers)
    client = lab.client(proxy)
    keys = [f"k{i}" for i in range(10)]
    client.set_many(dict.fromkeys(keys, 1))
    servers[victim].kill()
    for key in keys:
        assert client.ask(f"incr {key} 1") == b"2"
        assert client.store("append", key, b"0") == b"STORED"
        value, token = client.gets(key)
        assert value == b"20" and client.cas(key, b"3", token) == b"STORED"
        assert client.ask(f"touch {key} 100") == b"TOUCHED"
        assert client.ask(f"delete {key}") == b"DELETED"
        assert client.store("add", key, b"4") == client.set(key, b"5") == b"STORED"
        assert client.get(key) == b"5"
    assert client.ask("flush_all") == b"OK"
    servers[1 - victim].kill()
    assert client.set("k", b"v").startswith(b"SERVER_ERROR")


@pytest.mark.parametrize("policy", POLICIES)
def test_gets_through_one_proxy_and_cas_through_another_agree(lab, policy):
    servers = lab.memcacheds(3)
    one = lab.client(lab.replicated(servers, policy))
    other = lab.client(lab.replicated(servers[::-1], policy))
    for key in [f"k{i}" for i in range(10)]:
        for server in servers:
            lab.client(server).set(key, b"old")
        token = one.gets(key)[1]
        assert other.cas(key, b"new", token) == b"STORED"
        assert one.cas(key, b"late", token) == b"EXISTS"
        assert set(copies(lab, servers, key)) - {None} == {b"new"}


@pytest.mark.parametrize("policy", POLICIES)
def test_of_50_racing_adds_one_wins(lab, policy):
    servers = lab.memcacheds(3)
    proxies = [lab.replicated(servers, policy) for _ in range(2)]
    clients = [lab.client(proxies[i % 2]) for i in range(50)]
    for key in [f"k{i}" for i in range(10)]:
        for number, client in enumerate(clients):
            client.send(store_line("add", key, number))
        [winner] = [number for number, client in enumerate(clients) if client.line() == b"STORED"]
        assert set(copies(lab, servers, key)) - {None} == {b"%d" % winner}


def is_follower(relay):
    """Only a copy is stored by compare-and-swap."""
    return re.search(rb"ms k .* C\d", b"".join(relay.requests))


@needs_memcached(1, 6, 10)
def test_a_copy_that_is_overtaken_does_not_stay(lab):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    slow, fast = (lab.client(lab.replicated(relays)) for _ in range(2))
    slow.set("k", b"first")
    [follower] = [relay for relay in relays if is_follower(relay)]
    hold = follower.hold_request(b"earlier")
    slow.send(store_line("set", "k", b"earlier"))
    hold.await_catch()
    assert fast.set("k", b"later") == b"STORED"
    hold.release()
    assert slow.line() == b"STORED"
    assert copies(lab, servers, "k") == [b"later", b"later"]


def ranked_pair(lab, pools=None, **settings):
    """A proxy, and the relays before the replicas of "k": the primary's, then the follower's."""
    relays = [lab.relay(server) for server in lab.memcacheds(2)]
    proxy = lab.configured({"main": {"replicas": relays, **settings}, **(pools or {})},
                           "--norefill")
    lab.client(proxy).set("k", b"old")

    def rank(relay):
        sent = b"".join(relay.requests)
        # Only a follower is sent a guard, which is empty.
        return b"ms k 0 " in sent, b"mg k" not in sent

    return proxy, *sorted(relays, key=rank)


def test_a_replica_that_returns_during_a_write_does_not_build_on_the_old_value(lab):
    proxy, first, second = ranked_pair(lab)
    writer, other = lab.client(proxy), lab.client(proxy)
    first.cut()
    proxy.await_down(first, lambda: other.gets("k"))
    hold = second.hold_request(b"new")
    writer.send(store_line("set", "k", b"new"))
    hold.await_catch()
    first.mend()
    proxy.await_up(first)
    assert lab.client(first).get("k") is None
    hold.release()
    assert writer.line() == b"STORED"
    assert lab.client(first).get("k") == lab.client(second).get("k") == b"new"


def test_a_refused_add_leaves_the_key_on_an_absent_replica(lab):
    proxy, first, _ = ranked_pair(lab)
    client = lab.client(proxy)
    first.cut()
    proxy.await_down(first, lambda: client.gets("k"))
    assert client.store("add", "k", b"mine") == b"NOT_STORED"
    first.mend()
    proxy.await_up(first)
    assert client.store("add", "k", b"mine") == b"NOT_STORED"


@needs_memcached(1, 6, 10)
def test_a_swap_that_a_pool_gives_to_another_replica_does_not_pass_for_a_lost_race(lab):
    warm = lab.relay(lab.memcached())
    proxy, first, second = ranked_pair(lab, {"warm": {"servers": [warm]}}, warm_from="warm")
    writer, other = lab.client(proxy), lab.client(proxy)
    assert other.get("k") == lab.client(first).get("k") == lab.client(second).get("k") == b"old"

    def lose_first():
        first.cut()
        proxy.await_down(first, lambda: other.get("k"))

    lose_first()
    # Each round of the repair looks at the cold pool, then reads the warm one, then swaps.
    hold = warm.hold_request(b"mg k v f t s c u")
    writer.send(store_line("append", "k", b"+"))
    hold.await_catch()
    first.mend()
    proxy.await_up(first)
    again = warm.hold_request(b"mg k v f t s c u")
    hold.release()
    wait_for(lambda: writer.has_input() or again.caught.is_set(), "the reply or a second round")
    lose_first()
    again.release()
    assert writer.line() == b"STORED"
    assert lab.client(second).get("k") != b"old"


@needs_memcached(1, 6, 10)
def test_a_set_whose_primary_dies_after_storing_it_is_kept_by_the_others(lab):
    servers = lab.memcacheds(3)
    relays = [lab.relay(server) for server in servers]
    client = lab.client(lab.replicated(relays))
    client.set("k", b"old")
    [primary] = [relay for relay in relays if not is_follower(relay)]
    hold = primary.hold_request(b"mg k")
    client.send(store_line("set", "k", b"new"))
    hold.await_catch()
    primary.cut()
    assert client.line() == b"STORED"
    assert copies(lab, servers, "k") == [b"new"] * 3


def test_racing_writes_through_two_proxies_end_in_agreement(lab):
    servers = lab.memcacheds(3)
    proxies = [lab.replicated(servers) for _ in range(2)]
    clients = [lab.client(proxy) for proxy in proxies * 3]
    keys = [f"k{i}" for i in range(300)]

    def write(number):
        command = ["set {} 0 0 1\r\n%d\r\n" % number, "incr {} 10\r\n", "delete {}\r\n"]
        clients[number].talk("".join(command[max(0, number - 3)].format(key) for key in keys))

    directs = [lab.client(server) for server in servers]
    with ThreadPoolExecutor(6) as threads:
        for _ in range(5):
            list(threads.map(write, range(6)))
            held = [direct.get_many(keys) for direct in directs]
            for key in keys:
                assert len({values[key] for values in held if key in values}) <= 1


def test_cache_aside_fills_only_the_replica_that_missed(lab):
    full, empty = lab.memcacheds(2)
    client = lab.client(lab.replicated([full, empty], "--writes=cache_aside", "--score=equal"))
    for key in [f"k{i}" for i in range(10)]:
        lab.client(full).set(key, b"cached")
        while client.get(key) is not None:
            pass
        assert client.set(key, b"filled") == b"STORED"
        assert copies(lab, [full, empty], key) == [b"cached", b"filled"]


@pytest.mark.parametrize("write, left", [("set k 0 0 3\r\nnew\r\n", {b"new", None}),
                                         ("delete k\r\n", {None})])
def test_cache_aside_leaves_no_older_copy_after_any_other_write(lab, write, left):
    servers = lab.memcacheds(3)
    client = lab.client(lab.replicated(servers, "--writes=cache_aside"))
    assert client.get("k") is None
    for server in servers:
        lab.client(server).set("k", b"old")
    assert client.get("k") == b"old"
    client.talk(write)
    assert set(copies(lab, servers, "k")) == left


@needs_memcached(1, 6, 10)
@pytest.mark.parametrize("dies", [True, False])
@pytest.mark.parametrize("write, reply, result", [
    ("incr k 2", b"42", b"42"), ("append k 0 0 1\r\nx", b"STORED", b"40x")])
def test_a_change_outlives_a_primary_that_loses_it_at_once(lab, dies, write, reply, result):
    proxy, first, second = ranked_pair(lab)
    writer = lab.client(proxy)
    writer.set("k", b"40")
    hold = second.hold_request(b"mg k s f c")
    writer.send(write + "\r\n")
    hold.await_catch()
    first.cut() if dies else lab.client(first).ask("delete k")
    hold.release()
    assert writer.line() == reply
    assert writer.get("k") == lab.client(second).get("k") == result
    assert dies or lab.client(first).get("k") == result


@needs_memcached(1, 6, 10)
@pytest.mark.parametrize("write, result", [(store_line("set", "k", b"100"), b"100"),
                                           ("incr k 7\r\n", None)], ids=["set", "incr"])
def test_an_incr_that_a_replay_undoes_spares_a_later_set(lab, write, result):
    primary, follower = lab.memcacheds(2)
    near, far = lab.relay(primary), lab.relay(follower)
    counter, other = (lab.configured({"main": {
        "replicas": [{"address": a, "name": "a"}, {"address": b, "name": "b"}],
        "timeout": "20s", "refill": False, "score": "equal"}})
        for a, b in [(primary, far), (near, follower)])
    first, second, direct = map(lab.client, (counter, other, primary))
    near.cut()
    other.await_down(near, lambda: second.get("k"))
    near.mend()
    other.await_up(near)
    first.set("k", b"40")

    look = far.hold_request(b"mg k s f c")
    first.send("incr k 1\r\n")
    look.await_catch()
    assert direct.get("k") == b"41" and direct.ask("delete k") == b"DELETED"
    wait_for(lambda: second.get("k") == direct.get("k") == b"40", "the old value to be copied")
    second.send(write)
    assert second.line() in (b"STORED", b"47")
    look.release()
    assert first.line() == b"SERVER_ERROR server unavailable"
    assert first.get("k") == direct.get("k") == result


@needs_memcached(1, 6, 10)
def test_another_proxy_copies_nothing_from_a_replica_that_missed_a_flush(lab):
    near, far = lab.memcacheds(2)
    relay = lab.relay(far)
    flusher, other = lab.replicated([near, relay], "--norefill"), lab.replicated([near, far])
    keys = [f"k{number}" for number in range(20)]
    lab.client(other).set_many(dict.fromkeys(keys, b"old"))
    relay.cut()
    assert lab.client(flusher).ask("flush_all") == b"OK"
    reader = lab.client(other)
    for key in keys:
        reader.ask(f"touch {key} 0")
    relay.mend()
    flusher.await_up(relay)
    assert reader.get_many(keys) == {}
    wait_for(lambda: lab.client(near).get("carpool:flushing") is None, "copies to be allowed")


@needs_memcached(1, 6, 10)
def test_a_guard_that_times_out_costs_its_replica_nothing(lab):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    proxy = lab.replicated(relays, "--timeout=200ms", "--admin=127.0.0.1:0")
    client = lab.client(proxy)
    assert client.store("add", "lock", b"held") == b"STORED"
    before = [lab.client(server).ask("mg lock c") for server in servers]
    holds = [relay.hold_request(b" T10 ME") for relay in relays]
    assert client.store("add", "lock", b"thief") == b"NOT_STORED"
    assert any(hold.caught.is_set() for hold in holds)
    for hold in holds:
        hold.release()
    proxy.await_safety()
    assert [lab.client(server).ask("mg lock c") for server in servers] == before
