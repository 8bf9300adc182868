"""A proxy with no state starts on a new list, which no running proxy has yet."""

import pytest

from tests.e2e.migrations import KEYS, KINDS, Running, invalidate, pool
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)


@KINDS
def test_it_keeps_to_their_list_until_they_have_its_own(lab, kind):
    running, joins = Running(lab, kind), lab.memcached()
    lab.client(joins).set_many(dict.fromkeys(KEYS, b"left over"))
    listed = [*running.servers, joins]
    # Its own heartbeat would soon put it right, but its first requests must be right too.
    beats = [relay.hold_request(b"gat 6 carpool:pool:list") for relay in running.servers]
    early = running.start(listed, "150ms")
    application = running.application
    application.add(early)
    application.work()
    for beat in beats:
        beat.release()
    running.await_two_looks()
    application.work()
    assert "to get its list" in early.http("/safe")[1]
    assert lab.client(joins).get_many(KEYS) == dict.fromkeys(KEYS, b"left over")
    running.relist(early, listed, "1h")
    running.relist(running.proxy, listed, "1h")
    early.await_log("this one joins them")
    application.work()
    for proxy in application.proxies:
        running.relist(proxy, listed, "1s")
    application.work_until_safe()
    assert lab.client(joins).get_many(KEYS)


@KINDS
def test_a_rolling_restart_moves_the_keys_once_the_last_old_proxy_has_stopped(lab, kind):
    running = Running(lab, kind)
    stays, drains = running.servers
    listed = [stays, lab.memcached(), {"address": drains, "draining": True}]
    application = running.application
    for _ in range(2):
        application.add(running.start(listed, "2s"))
        application.work()
    assert not any("has drained" in proxy.log() for proxy in application.proxies)
    running.stop()
    application.work_until_safe()
    drains.cut()
    application.work()


def test_an_outage_is_not_taken_for_their_end(lab):
    running = Running(lab)
    early = running.start([*running.servers, lab.memcached()], "150ms", "--stats_poll=50ms")
    running.await_two_looks()
    for relay in running.servers:
        relay.cut()
    uptime = early.stats()["uptime"]
    wait_for(lambda: early.stats()["uptime"] > uptime + 6, "longer than it waits for a heartbeat")
    for relay in running.servers:
        relay.mend()
    running.await_two_looks()
    assert "keys begin to move" not in early.log()


def test_a_proxy_that_cannot_reach_the_record_as_it_starts_looks_again(lab):
    running = Running(lab)
    for relay in running.servers:
        relay.refuse_connections()
    early = running.start([*running.servers, lab.memcached()])
    for relay in running.servers:
        relay.mend()
    early.await_log("keeps to")


def test_a_proxy_that_has_stored_an_outdated_list_keeps_to_theirs(lab):
    running = Running(lab)
    listed, state = [*running.servers, lab.memcached()], f"--state_dir={lab.folder}/state"
    lab.configured(pool(listed, migrate=False), state).stop()
    running.application.add(running.start(listed, "1h", state))
    running.application.work()


def test_a_second_rollout_waits_for_the_proxies_of_the_first(lab):
    running = Running(lab)
    first = running.announce_growth()
    early = running.start([*first, lab.memcached()])
    early.await_log("this one joins them")
    running.relist(early, [*first, lab.memcached()], "1s")
    running.relist(running.proxy, first, "1s")
    early.await_log("keys have moved")
    running.await_two_looks()
    assert "keys begin to move" not in early.log()
    running.stop()
    early.await_log("keys begin to move")
    assert early.log().count("this one joins them") == 1


def test_a_proxy_on_the_same_list_has_nothing_to_wait_for(lab):
    running = Running(lab)
    second = running.start(running.servers[::-1])
    assert second.http("/safe")[0] == 200 and "other proxies" not in second.log()


def test_it_stops_waiting_when_it_is_given_their_list(lab):
    running = Running(lab)
    early = running.start([*running.servers, lab.memcached()])
    running.relist(early, running.servers, "1h")
    early.await_safety()
    running.application.add(early)
    running.application.work()


def test_a_proxy_that_has_yet_to_hear_of_their_change_loses_no_write(lab):
    running = Running(lab)
    listed = running.announce_growth()
    late = running.start(running.servers, "1s")
    running.application.add(late)
    for _ in range(5):
        running.application.work()
    running.relist(late, listed, "1h")
    for proxy in late, running.proxy:
        running.relist(proxy, listed, "1s")
    running.application.work_until_safe()


def test_invalidate_deletes_where_they_read(lab):
    running = Running(lab)
    early = running.start([*running.servers, lab.memcached()])
    assert invalidate(early) == 0
    assert running.application.clients[0].get_many(KEYS) == {}


@KINDS
def test_a_proxy_on_the_list_that_they_are_leaving_is_left_out(lab, kind):
    running = Running(lab, kind)
    listed = [*running.servers, lab.memcached()]
    running.relist(running.proxy, listed, "1h")
    listings = [relay.hold_request(b"metadump") for relay in running.servers]
    running.relist(running.proxy, listed, "150ms")
    wait_for(lambda: any(it.caught.is_set() for it in listings), "the copy")
    running.relist(running.proxy, listed, "1h")
    late = running.start(running.servers)
    late.await_log("refuses those keys")
    assert invalidate(late) != 0


@pytest.mark.parametrize("kind, then", [("servers", "they shrink too"), ("servers", "it is listed"),
                                        ("replicas", "it is listed")])
def test_the_writes_that_an_unlisted_server_misses_leave_no_old_value(lab, kind, then):
    running = Running(lab, kind)
    stays, leaves = running.servers
    deleted, stored = sorted(lab.client(leaves).get_many(KEYS))[:2]
    early = running.start([stays])
    client = lab.client(early)
    replies = [client.ask(f"delete {deleted}"), client.set(stored, b"new")]
    assert {reply.startswith(b"SERVER_ERROR") for reply in replies} == {kind == "servers"}
    assert invalidate(early) != 0
    listed = [stays]
    if then == "they shrink too":
        running.relist(running.proxy, listed, "1h")
        early.await_log("refuses those keys")
    else:
        listed.append({"address": leaves, "draining": True})
        running.relist(early, listed, "1h")
        wait_for(lambda: lab.client(leaves).get(deleted) is None, "its deletes")
        running.relist(running.proxy, listed, "1h")
        early.await_log("this one joins them")
    for proxy in early, running.proxy:
        running.relist(proxy, listed, "1s")
    for proxy in early, running.proxy:
        proxy.await_safety()
    kept = dict.fromkeys({*KEYS} - {deleted, stored}, b"0")
    assert client.get_many(KEYS) == kept | ({stored: b"new"} if kind == "replicas" else {})


@KINDS
def test_a_rolling_restart_that_replaces_a_server_undrained_leaves_no_old_value(lab, kind):
    running, joins = Running(lab, kind), lab.memcached()
    stays, leaves = running.servers
    lab.client(joins).set_many(dict.fromkeys(KEYS, b"left over"))
    asked = leaves.hold_request(b"touch carpool:pool:list")
    proxies = [running.start([stays, joins], "2s") for _ in range(2)]
    clients = [lab.client(proxy) for proxy in proxies]
    for key in KEYS:
        clients[0].set(key, b"1")
    running.application.clients[0].set_many(dict.fromkeys(KEYS, b"2"))
    kept = lab.client(stays).get_many(KEYS)
    running.stop()
    for proxy in proxies:
        proxy.await_safety()
    assert set(kept.values()) == {b"2"} and not asked.caught.is_set()
    assert [client.get_many(KEYS) for client in clients] == [kept, kept]
    assert not any("refuses" in proxy.log() for proxy in proxies)


@KINDS
def test_a_lone_proxy_that_restarts_on_a_shorter_list_finds_its_record_left_behind(lab, kind):
    running = Running(lab, kind)
    running.proxy.kill()
    restarted = running.start(running.servers[:1])
    restarted.await_log("keys begin to move")
    kept = lab.client(running.servers[0]).get_many(KEYS)
    client = lab.client(restarted)
    assert kept and client.get_many(KEYS) == kept
    wait_for(lambda: all(client.set(key, b"new") == b"STORED" for key in KEYS), "a home for all")
    restarted.kill()
    rolled_back = running.start(running.servers)
    assert b"0" not in lab.client(rolled_back).get_many(KEYS).values()
