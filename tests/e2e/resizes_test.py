"""A pool's servers change. Keys that move stay hits, and no old value returns."""

import itertools
import subprocess
import time

import pytest

from tests.e2e.migrations import FLAGS, KEYS, Application, pool
from tests.harness.dns import Dnsmasq
from tests.harness.lab import CARPOOL, needs_memcached
from tools.lab.wire import Port, wait_for

pytestmark = needs_memcached(1, 6, 10)


def keys_of(lab, server):
    return set(lab.client(server).get_many(KEYS))


def test_a_pool_grows_and_shrinks_back_with_every_key_right_all_the_while(lab):
    servers = lab.memcacheds(4)
    proxy = lab.configured(pool(servers[:3]), *FLAGS)
    application = Application(lab, proxy)
    for listed in (servers, servers[:3], servers):
        lab.reconfigure(proxy, pool(listed))
        application.work_until_safe()
        held = [keys_of(lab, server) for server in listed]
        assert all(held) and sum(map(len, held)) == len(application.values)


def test_keys_that_nobody_reads_move_too(lab):
    servers = lab.memcacheds(4)
    proxy = lab.configured(pool(servers[:3]), *FLAGS)
    application = Application(lab, proxy)
    lab.reconfigure(proxy, pool(servers))
    proxy.await_safety()
    assert keys_of(lab, servers[3]) and application.clients[0].get_many(KEYS) == application.values


def test_a_change_that_is_undone_at_once_waits_its_turn(lab):
    servers = lab.memcacheds(3)
    proxy = lab.configured(pool(servers[:2]), *FLAGS)
    application = Application(lab, proxy)
    for listed in (servers, servers[:2]):
        lab.reconfigure(proxy, pool(listed))
    application.work_until_safe()
    assert len(keys_of(lab, servers[0]) | keys_of(lab, servers[1])) == len(application.values)


def test_a_replica_that_rejoins_costs_the_others_nothing(lab):
    """The second proxy finds the mark that the first left on it, for the pool's first refill."""
    stays, leaves = lab.memcacheds(2)
    lab.client(leaves).set_many(dict.fromkeys(KEYS, b"old"))
    proxies = [lab.configured(pool([stays, leaves], kind="replicas"), *FLAGS) for _ in range(2)]
    for listed in [stays], [stays, leaves]:
        for proxy in reversed(proxies):
            lab.reconfigure(proxy, pool(listed, kind="replicas"))
        for proxy in proxies:
            proxy.await_safety()
    assert lab.client(stays).get_many(KEYS) == dict.fromkeys(KEYS, b"old")


def test_a_replace_reaches_every_old_replica_while_a_new_one_gets_only_deletes(lab):
    old = lab.memcacheds(2)
    proxy = lab.configured(pool(old, "1h", "replicas", refill=False), *FLAGS)
    lab.reconfigure(proxy, pool([*old, lab.memcached()], "1h", "replicas", refill=False))
    proxy.await_log("is ready for new keys")
    lab.client(old[0]).set_many(dict.fromkeys(KEYS, b"old"))
    client = lab.client(proxy)
    assert {client.store("replace", key, b"new") for key in KEYS} == {b"STORED"}
    assert lab.client(old[1]).get_many(KEYS) == dict.fromkeys(KEYS, b"new")


def test_a_proxy_looks_for_the_others_marks_many_times_in_a_phase(lab):
    """Or with a short delay it would fall a whole phase behind."""
    old, new = lab.relay(lab.memcached()), lab.memcached()
    proxy = lab.configured(pool([old]), *FLAGS)
    lab.reconfigure(proxy, pool([old, new], "1s"))
    proxy.await_safety()
    assert b"".join(old.requests).count(b"touch carpool:pool:copied") >= 6


def test_two_proxies_that_hear_of_it_apart_agree_throughout(lab):
    servers = lab.memcacheds(4)
    proxies = [lab.configured(pool(servers[:3]), *FLAGS) for _ in range(2)]
    application = Application(lab, *proxies)
    # However slow this machine is, the second hears within the delay.
    for proxy in proxies:
        lab.reconfigure(proxy, pool(servers, delay="1h"))
        for _ in range(3):
            application.work()
    for proxy in proxies:
        lab.reconfigure(proxy, pool(servers, delay="1s"))
    application.work_until_safe()
    assert keys_of(lab, servers[3])


@pytest.mark.parametrize("kind, before, after", [("servers", [0, 1], [0, 1, 2]),
                                                 ("replicas", [0, 1], [1, 2])])
def test_counters_that_two_proxies_race_on_lose_no_count(lab, kind, before, after):
    servers = lab.memcacheds(3)

    def listing(indexes, delay):
        return {"main": {kind: [servers[i] for i in indexes], "migration_delay": delay}}

    proxies = [lab.configured(listing(before, "1h"), *FLAGS) for _ in range(2)]
    clients = [lab.client(proxy) for proxy in proxies]
    counters, counts = KEYS[:30], itertools.count(1, len(clients))
    clients[0].set_many(dict.fromkeys(counters, b"0"))

    def race():
        for client in clients:
            client.send("".join(f"incr {key} 1\r\n" for key in counters))
        first = next(counts)
        for key in counters:
            assert {client.line() for client in clients} == {b"%d" % first, b"%d" % (first + 1)}

    # However slow this machine is, the second hears within the delay.
    for delay, rounds in (("1h", 50), ("2s", 0)):
        for proxy in proxies:
            lab.reconfigure(proxy, listing(after, delay))
            for _ in range(rounds):
                race()
    wait_for(lambda: (race(), all(it.http("/safe")[0] == 200 for it in proxies))[1],
             "the keys to move")


def test_a_shard_that_leaves_its_name_and_returns_brings_nothing_back(lab):
    first = lab.memcached()
    second = lab.memcached(port=lab.own(Port("127.0.0.2", first.port.number)))
    dns = lab.own(Dnsmasq(lab.folder))
    dns.publish({"cache.test": ["127.0.0.1", "127.0.0.2"]})
    proxy = lab.configured(pool(f"dns+cache.test:{first.port.number}"), *FLAGS,
                           f"--dns_server={dns.address}", "--dns_refresh=20ms")
    proxy.await_up(second)
    application = Application(lab, proxy)
    for count, hosts in enumerate([["127.0.0.1"], ["127.0.0.1", "127.0.0.2"]], 1):
        dns.publish({"cache.test": hosts})
        proxy.await_log("keys have moved", count)
        for _ in range(10):
            application.work()


def test_a_restart_with_state_dir_sees_the_change_and_carries_it_on(lab):
    servers = lab.memcacheds(3)
    state = f"--state_dir={lab.folder}/state"
    application = Application(lab, lab.configured(pool(servers[:2]), *FLAGS, state))
    for delay in ("1h", "150ms"):
        application.proxies[0].stop()
        application.proxies = [lab.configured(pool(servers, delay), *FLAGS, state)]
        application.clients = [lab.client(application.proxies[0])]
        application.work()
    application.work_until_safe()
    assert keys_of(lab, servers[2])


def test_a_restart_does_not_begin_a_phase_anew(lab):
    """Or it would fall behind the other proxies. Here each process lives for less than a phase."""
    servers = lab.memcacheds(3)
    state = f"--state_dir={lab.folder}/state"
    lab.configured(pool(servers[:2]), *FLAGS, state).stop()

    def has_moved_on():
        proxy = lab.configured(pool(servers, "6s"), *FLAGS, state)
        ends = time.monotonic() + 4
        wait_for(lambda: time.monotonic() > ends, "longer than it listens for objections")
        activity = proxy.http("/safe")[1]
        proxy.stop()
        return "to hear of it" not in activity

    wait_for(has_moved_on, "the second phase")


@pytest.mark.parametrize("gutter", [False, True])
def test_a_dead_servers_successor_keeps_nothing_that_a_later_proxy_overwrote(lab, gutter):
    stays, dies, joins, spare = lab.memcacheds(4)

    def pools(servers, delay="1h"):
        return {**pool(servers, delay, **({"gutter": "spare"} if gutter else {})),
                "spare": {"servers": spare}}

    settings = {"routes": {"pool": "main"}}
    first, later = proxies = [lab.configured(pools([stays, dies]), *FLAGS, **settings)
                              for _ in range(2)]
    deleted, lock = lab.keys_on(first, dies, 2)
    clients = [lab.client(proxy) for proxy in proxies]
    dies.kill()
    for proxy, client in zip(proxies, clients):
        proxy.await_down(dies, lambda: client.talk(f"get {lock}\r\n"))
    lab.reconfigure(first, pools([stays, joins]), **settings)
    first.await_log(f"{joins.address} is ready for new keys")
    wait_for(lambda: clients[0].set(deleted, b"old") == b"STORED", "its keys to have a home")
    assert clients[0].store("add", lock, b"held") == b"STORED"
    clients[1].ask(f"delete {deleted}")
    assert clients[1].store("add", lock, b"thief") != b"STORED"
    lab.reconfigure(later, pools([stays, joins]), **settings)
    for proxy in proxies:
        lab.reconfigure(proxy, pools([stays, joins], "1s"), **settings)
    for proxy in proxies:
        proxy.await_safety()
    assert [client.get(deleted) for client in clients] == [None, None]
    assert gutter or clients[1].get(lock) == b"held"


def test_a_dead_server_is_replaced_without_the_delay(lab):
    servers = lab.memcacheds(3)
    proxy = lab.configured(pool(servers[:2]), *FLAGS)
    client, key = lab.client(proxy), lab.keys_on(proxy, servers[1])[0]
    servers[1].kill()
    proxy.await_down(servers[1], lambda: client.ask(f"delete {key}"))
    lab.reconfigure(proxy, pool([servers[0], servers[2]], delay="1h"))
    wait_for(lambda: client.set(key, b"new") == b"STORED", "its keys to have a home")
    assert client.get(key) == b"new"


def test_a_new_server_that_cannot_be_reached_takes_no_keys_and_can_be_taken_back(lab):
    servers = lab.memcacheds(3)
    proxy = lab.configured(pool(servers[:2]), *FLAGS)
    application = Application(lab, proxy)
    servers[2].kill()
    lab.reconfigure(proxy, pool(servers))
    wait_for(lambda: f"waiting to reach {servers[2].address}" in proxy.http("/safe")[1], "a reason")
    application.work()
    lab.reconfigure(proxy, pool(servers[:2]))
    application.work_until_safe()


@pytest.mark.parametrize("kind", ["servers", "replicas"])
def test_the_page_says_when_a_draining_server_may_be_switched_off(lab, kind):
    stays, drains = lab.memcacheds(2)
    proxy = lab.configured({"main": {kind: [stays, drains]}}, *FLAGS)
    application = Application(lab, proxy)
    listed = [stays, {"address": drains, "draining": True}]
    lab.reconfigure(proxy, {"main": {kind: listed, "migration_delay": "150ms"}})
    wait_for(lambda: "has drained, and may be switched off" in proxy.notes(), "it to drain")
    drains.kill()
    application.work()


def test_servers_that_other_programs_may_share_are_not_swept_unasked(lab):
    servers = lab.memcacheds(2)
    ketama = {"distribution": "ketama", "hash": "md5"}
    proxy = lab.configured(pool(servers[:1], **ketama), *FLAGS)
    for server in servers:
        lab.client(server).set_many(dict.fromkeys(KEYS, b"theirs"))
    lab.reconfigure(proxy, pool(servers, **ketama))
    proxy.await_safety()
    assert "begin to move" not in proxy.log()
    assert [keys_of(lab, server) for server in servers] == [set(KEYS)] * 2


def test_a_new_server_that_dies_during_the_copy_is_handed_nothing(lab):
    servers = lab.memcacheds(2)
    proxy = lab.configured(pool(servers[:1]), "--admin=127.0.0.1:0", "--copy_rate=20")
    application = Application(lab, proxy)
    lab.reconfigure(proxy, pool(servers))
    wait_for(lambda: proxy.stats()["restored_keys"] > 0, "the copy to begin")
    servers[1].kill()
    wait_for(lambda: f"waiting to reach {servers[1].address}" in proxy.http("/safe")[1], "a reason")
    application.work()
    lab.reconfigure(proxy, pool(servers[:1]))
    application.work_until_safe()


def test_a_server_that_was_taken_back_returns_with_nothing_old(lab):
    stays, joins = lab.memcached(), lab.relay(lab.memcached())
    proxy = lab.configured(pool([stays]), "--admin=127.0.0.1:0")
    client = lab.client(proxy)
    client.set_many(dict.fromkeys(KEYS, b"old"))
    lab.reconfigure(proxy, pool([stays, joins], copy_rate=20))
    wait_for(lambda: proxy.stats()["restored_keys"] > 0, "the copy to begin")
    joins.cut()
    wait_for(lambda: f"waiting to reach {joins.address}" in proxy.http("/safe")[1], "a reason")
    lab.reconfigure(proxy, pool([stays]))
    proxy.await_safety()
    client.set_many(dict.fromkeys(KEYS, b"new"))
    joins.mend()
    lab.reconfigure(proxy, pool([stays, joins]))
    proxy.await_safety()
    assert client.get_many(KEYS) == dict.fromkeys(KEYS, b"new")


@pytest.mark.parametrize("kind", ["servers", "replicas"])
def test_a_change_is_called_off_for_all_though_one_proxy_reaches_the_new_server(lab, kind):
    def listing(servers):
        return {"main": {kind: servers, "migration_delay": "1h"}}

    stays, joins = lab.memcached(), lab.relay(lab.memcached())
    cut_off = lab.configured(listing([stays]), *FLAGS, "--stats_poll=50ms")
    other = lab.configured(listing([stays]), *FLAGS, "--stats_poll=1h")
    application = Application(lab, cut_off, other)
    lab.reconfigure(other, listing([stays, joins]))
    other.await_log("is ready for new keys")
    lab.reconfigure(cut_off, listing([stays, joins]))
    cut_off.await_survey(joins)
    for proxy in application.proxies:
        lab.reconfigure(proxy, listing([stays]))
    joins.cut()
    for proxy in application.proxies:
        proxy.await_safety()
    joins.mend()
    application.work()


def test_the_wait_command_knows_of_an_edit_that_is_not_in_force(lab):
    servers = lab.memcacheds(2)
    proxy = lab.configured(pool(servers), *FLAGS)
    application = Application(lab, proxy)
    proxy.config_file.write_text("pools: [")
    wait_for(lambda: "was refused" in proxy.http("/safe")[1], "a reason")
    assert "carpool_reload_failed 1" in proxy.http("/metrics")[1]
    proxy.config_file.write_text(lab.config_text(pool(servers[:1])))
    subprocess.run([CARPOOL, "wait", proxy.admin_url().split("/")[2]], check=True, timeout=60)
    servers[1].kill()
    application.work()


@pytest.mark.parametrize("kinds", [("servers", "replicas"), ("replicas", "servers")])
def test_shards_become_replicas_and_back_with_nothing_lost_or_old(lab, kinds):
    servers = lab.memcacheds(3)
    proxy = lab.configured(pool(servers, kind=kinds[0]), *FLAGS)
    application = Application(lab, proxy)
    for kind in reversed(kinds):
        lab.reconfigure(proxy, pool(servers, kind=kind))
        application.work_until_safe()
        copies = sum(len(lab.client(server).get_many(KEYS)) for server in servers)
        assert copies == len(application.values) * (3 if kind == "replicas" else 1)
