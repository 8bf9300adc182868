"""Servers that lack what a route needs: old versions, -C, and other proxies."""

import time

import pytest

from tests.harness.client import store_line
from tests.harness.lab import needs_memcached
from tests.harness.twemproxy import twemproxy
from tools.lab.wire import wait_for

KEYS = [f"k{number}" for number in range(30)]


def surveyed(lab, servers, pools, *flags, **settings):
    proxy = lab.configured(pools, *flags, admin="127.0.0.1:0", **settings)
    proxy.await_survey(*servers)
    return proxy, lab.client(proxy)


def assert_noted_once(proxy, server, *phrases):
    proxy.await_log(f"server {server.address} ")
    [line] = [line for line in proxy.log().splitlines() if f"server {server.address} " in line]
    assert all(phrase in line for phrase in phrases)
    assert any(line.endswith(note) for note in proxy.notes())


def test_a_value_is_never_run_as_a_command(lab):
    servers = [lab.model("--patch=9") for _ in range(2)]
    proxy, client = surveyed(lab, servers, {"main": {"replicas": servers}})
    assert client.set("other", b"kept") == client.set("k", b"delete other") == b"STORED"
    assert client.meta("ms m 12", b"delete other")[0] == "HD"
    for server in servers:
        assert lab.client(server).get_many(["other", "k"]) == {
            "other": b"kept", "k": b"delete other"}
        assert_noted_once(proxy, server, "is version 1.6.9", "1.6.10 or later")


def test_nor_on_a_server_that_has_just_come_back_older(lab):
    server = lab.memcached()
    proxy, client = surveyed(lab, [server], {"main": {"servers": server}}, stats_poll="1h")
    assert client.meta("ms k 1", b"1")[0] == "HD"
    server.kill()
    direct = lab.client(lab.model("--patch=9", port=server.port))
    direct.set("other", b"kept")
    wait_for(lambda: client.meta("ms k 12", b"delete other")[0] == "HD", "a store in its dialect")
    assert direct.get_many(["other", "k"]) == {"other": b"kept", "k": b"delete other"}


def test_what_an_old_server_has_no_words_for_is_refused_with_the_version(lab):
    server = lab.model("--patch=9")
    proxy, client = surveyed(lab, [server], {"main": {"servers": server}})
    assert client.talk("ms k 1 I C5\r\nx\r\n") == (
        b"SERVER_ERROR this command needs memcached 1.6.10 or later\r\n")
    assert proxy.notes() == [] and proxy.stats()["upstream_connects"] == 0


def test_a_broadcast_reaches_a_server_that_lacks_the_flag_p(lab):
    target = lab.model("--patch=13")
    proxy, client = surveyed(lab, [target], {"main": {"servers": lab.memcached()},
                                             "far": {"servers": target}},
                             routes={"pool": "main", "broadcast": "far"})
    direct = lab.client(target)
    direct.set("k", b"old")
    client.ask("delete k")
    wait_for(lambda: direct.get("k") is None, "the broadcast")
    assert_noted_once(proxy, target, "1.6.14 or later")


def test_an_mg_keeps_a_flag_for_a_server_that_needs_one(lab):
    server = lab.model("--patch=17")
    client = surveyed(lab, [server], {"main": {"servers": server}})[1]
    client.set("k", b"v")
    assert client.talk("mg k O1\r\nmg absent q\r\n") == b"HD O1\r\n"


def test_gets_go_by_tcp_to_a_server_whose_misses_are_nameless(lab):
    server = lab.model("--patch=17")
    proxy, client = surveyed(lab, [server], {"main": {"servers": server, "udp": True}})
    assert client.get("absent") is None and proxy.stats()["udp_keys"] == 0
    assert_noted_once(proxy, server, "1.6.18 or later")


@pytest.mark.parametrize("flags", [[["-C"], ["-C"]], [["-C"], []]], ids=["both", "one"])
def test_a_counter_on_replicas_without_cas_values_is_never_old(lab, flags):
    servers = [lab.memcached(*some) for some in flags]
    proxy, client = surveyed(lab, servers, {"main": {"replicas": servers}})
    for key in KEYS:
        client.set(key, 1)
        assert client.ask(f"incr {key} 1") == b"2"
        assert {client.get(key) for _ in range(8)} == {b"2"}
    for server in servers:
        assert b"1" not in lab.client(server).get_many(KEYS).values()
    assert_noted_once(proxy, servers[0], "is read from one replica")


@pytest.mark.parametrize("kind", ["-C", "1.6.9"])
def test_leases_without_cas_values_still_cache(lab, kind):
    server = lab.memcached("-C") if kind == "-C" else lab.model("--patch=9")
    proxy, client = surveyed(lab, [server], {"main": {"servers": server}}, "--leases")
    assert client.get("k") is None and client.set("k", b"v") == b"STORED"
    assert client.get("k") == b"v"
    token = client.talk("lease-get l\r\n").split()[2].decode()
    assert client.talk(f"lease-set l {token} 0 0 1\r\nv\r\n") == b"STORED\r\n"
    assert client.get("l") == b"v"
    assert_noted_once(proxy, server, "leases are off")


@needs_memcached(1, 6, 10)
def test_an_append_builds_on_no_placeholder_after_a_look_without_cas_values(lab):
    shard, gutter = lab.relay(lab.memcached()), lab.relay(lab.memcached("-C"))
    proxy = lab.configured({"main": {"servers": shard, "gutter": "spare", "gutter_ttl": "1h"},
                            "spare": {"servers": gutter}}, routes={"pool": "main", "leases": True})
    writer, reader = lab.client(proxy), lab.client(proxy)
    shard.cut()
    proxy.await_down(shard, lambda: writer.set("k", b"head"))
    assert writer.set("k", b"head") == b"STORED"
    look = gutter.hold_reply(b"HD s4")
    writer.send(store_line("append", "k", b"tail"))
    look.await_catch()
    shard.mend()
    proxy.await_up(shard)
    assert reader.get("k") is None
    look.release()
    assert writer.line() == b"NOT_STORED"
    assert reader.get("k") is None


@needs_memcached(1, 6, 10)
def test_a_key_that_a_replica_has_in_its_cold_pool_alone_is_decided_by_another(lab):
    (cold, whole), warm = lab.memcacheds(2), lab.model("--patch=9")
    proxy = lab.configured({"main": {"replicas": ["warming", whole], "refill": False},
                            "warming": {"servers": [cold], "warm_from": "old"},
                            "old": {"servers": [warm]}}, routes={"pool": "main", "leases": True})
    client, keys = lab.client(proxy), [f"k{i}" for i in range(20)]
    for server in (cold, whole):
        lab.client(server).set_many(dict.fromkeys(keys, b"1"))
    assert all(client.store("append", key, b"0") == b"STORED" for key in keys)
    assert client.get_many(keys) == dict.fromkeys(keys, b"10")


def test_a_warm_up_without_cas_values_still_copies(lab):
    cold, warm = lab.memcacheds(2, "-C")
    proxy, client = surveyed(lab, [cold, warm], {"main": {"servers": cold, "warm_from": "old"},
                                                 "old": {"servers": warm}})
    lab.client(warm).set("k", b"v", flags=5, ttl=1000)
    assert client.get_many(["k", "absent"]) == lab.client(cold).get_many(["k", "absent"]) == {
        "k": b"v"}
    assert 900 < lab.client(cold).ttl("k") <= 1000
    assert_noted_once(proxy, cold, "copies are unguarded")


def test_such_a_copy_does_not_outlast_the_delete_that_it_raced(lab):
    cold, warm = lab.memcacheds(2, "-C")
    relay = lab.relay(cold)
    pools = {"main": {"servers": relay, "warm_from": "old"}, "old": {"servers": warm}}
    client = surveyed(lab, [relay, warm], pools)[1]
    lab.client(warm).set("k", b"old")
    hold = relay.hold_request(b"old")
    client.send("get k\r\n")
    hold.await_catch()
    assert surveyed(lab, [relay, warm], pools)[1].ask("delete k") == b"DELETED"
    hold.release()
    client.values()
    assert lab.client(cold).get("k") is None


@pytest.mark.parametrize("behind", [-3600, 3600])
def test_the_gutters_cap_holds_by_its_own_clock(lab, behind):
    shard, gutter = lab.memcached(), lab.model(f"--clock={-behind}")
    proxy, client = surveyed(lab, [gutter], {"main": {"servers": shard, "gutter": "spare"},
                                             "spare": {"servers": gutter}})
    shard.kill()
    proxy.await_down(shard, lambda: client.ask("get k"))
    for key, seconds in {"soon": 8, "past": -1800}.items():
        assert client.set(key, b"v", ttl=int(time.time()) + seconds) == b"STORED"
    direct = lab.client(gutter)
    assert int(direct.meta("mg soon t")[1].get("t", 0)) <= 10 and direct.get("past") is None
    assert_noted_once(proxy, gutter, "has a clock that is")


def test_a_late_answer_says_nothing_of_the_servers_clock(lab):
    relay = lab.relay(lab.memcached())
    answer = relay.hold_reply(b"STAT time")
    proxy = lab.configured({"main": {"servers": relay, "timeout": "30s"}}, at_once=True)
    answer.await_catch()
    caught = time.time()
    wait_for(lambda: time.time() > caught + 5, "the answer to be outdated")
    next_survey = relay.hold_request(b"stats\r\n")
    answer.release()
    next_survey.await_catch()
    next_survey.release()
    assert "has a clock" not in proxy.log()


def test_twemproxy_returns_from_an_outage_and_is_sent_nothing_that_it_hangs_up_at(lab):
    relay = lab.relay(twemproxy(lab, [lab.memcached()]))
    proxy, client = surveyed(lab, [relay], {"main": {"servers": relay}})
    assert client.talk("ms k 1 F3\r\nv\r\ngat 100 k\r\nmg k v f\r\nflush_all\r\n") == (
        b"HD\r\nVALUE k 3 1\r\nv\r\nEND\r\nVA 1 f3\r\nv\r\nCLIENT_ERROR flush_all not allowed\r\n")
    assert proxy.stats()["upstream_failures"] == 0
    client.set("noreply", b"v")
    relay.cut()
    proxy.await_down(relay, lambda: client.ask("delete k"))
    for line in "delete noreply", "md YSBi b":
        client.ask(line)
    relay.mend()
    proxy.await_up(relay)
    assert client.get_many(["k", "noreply"]) == {}


def test_twemproxy_loses_no_hit_among_misses(lab):
    inner = twemproxy(lab, lab.memcacheds(2))
    client = surveyed(lab, [inner], {"main": {"servers": inner}})[1]
    keys = [f"{number}-key" for number in range(60)]
    stored = dict.fromkeys(keys[::3], b"v")
    client.set_many(stored)
    assert client.get_many(keys) == stored


def test_a_server_that_goes_deaf_after_an_unknown_command_is_surveyed(lab):
    """As mcrouter does."""
    def script(line, connection):
        known = line.startswith(b"get ")
        connection.sendall(b"END\r\n" if known else b"CLIENT_ERROR malformed request\r\n")
        return known

    server = lab.scripted(script, passes_surveys=False)
    assert surveyed(lab, [server], {"main": {"servers": server}})[1].ask("mg k v") == b"EN"


def test_a_fill_is_stored_straight_after_a_restart_without_cas_values(lab):
    server = lab.memcached()
    client = surveyed(lab, [server], {"main": {"servers": server}}, "--leases", stats_poll="1h")[1]
    server.kill()
    lab.memcached("-C", port=server.port)
    assert client.get("k") is None and client.set("k", b"v") == b"STORED"
    assert client.get("k") == b"v"


def test_a_server_that_answers_only_gets_returns_from_an_outage(lab):
    def script(line, connection):
        return line.startswith(b"get ") and connection.sendall(b"END\r\n")

    relay = lab.relay(lab.scripted(script, passes_surveys=False))
    proxy, client = surveyed(lab, [relay], {"main": {"servers": relay}})
    relay.cut()
    proxy.await_down(relay, lambda: client.ask("get k"))
    relay.mend()
    proxy.await_up(relay)
    assert client.get("k") is None


def test_stats_give_the_servers_sums_and_limit(lab):
    servers = [lab.memcached("-m", "32"), lab.memcached("-m", "64", "-I", "2m")]
    proxy, client = surveyed(lab, servers, {"main": {"servers": servers}}, stats_poll="20ms")
    client.set_many(dict.fromkeys(KEYS, b"v"))
    client.meta("mg k0 v")
    wait_for(lambda: proxy.stats()["curr_items"] == len(KEYS), "the servers' figures")
    stats = proxy.stats()
    assert stats["bytes"] == sum(server.stats()["bytes"] for server in servers)
    assert stats["limit_maxbytes"] == 96 << 20
    assert stats["cmd_meta"] == stats["accepting_conns"] == 1
    assert stats["rusage_user"] + stats["rusage_system"] > 0
    assert proxy.stats("settings")["item_size_max"] == 1 << 20
