"""Proxies that are running do not get the same list, or not within `migration_delay`."""

import subprocess

import pytest

from tests.e2e.migrations import FLAGS, KEYS, KINDS, Application, Running, pool, records_on
from tests.harness.lab import CARPOOL, needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)


def await_hold(proxy):
    wait_for(lambda: "does not have this list" in proxy.http("/safe")[1], "the hold")


def await_giving_way(proxy):
    wait_for(lambda: "to get its list" in proxy.http("/safe")[1], "it to give way")


def work_for_some_beats(running):
    relay = running.servers[0]
    before = len(relay.renewals)
    wait_for(lambda: (running.application.work(), len(relay.renewals) > before + 6)[1], "beats")


def hold_growth(lab, kind):
    """Only the first of two proxies gets a longer list, and its delay passes."""
    running = Running(lab, kind)
    late = running.start(running.servers, "1s")
    running.application.add(late)
    listed = running.announce_growth()
    await_hold(running.proxy)
    running.relist(running.proxy, listed, "150ms")
    work_for_some_beats(running)
    assert lab.client(listed[-1]).get_many(KEYS) == {}
    return running, late, listed


@KINDS
def test_a_change_waits_for_a_proxy_that_lacks_it(lab, kind):
    running, late, listed = hold_growth(lab, kind)
    status, reason = late.http("/safe")
    assert status == 503 and "wait for this one" in reason
    for proxy in running.proxy, late:
        running.relist(proxy, listed, "1s")
    running.application.work_until_safe()
    assert lab.client(listed[-1]).get_many(KEYS)


def test_a_change_that_waits_can_be_taken_back(lab):
    running, _, _ = hold_growth(lab, "servers")
    running.relist(running.proxy, running.servers, "1s")
    running.application.work_until_safe()
    assert "keys have moved" not in running.proxy.log()


def test_a_proxy_whose_pool_no_longer_migrates_stops_objecting(lab):
    running, late, _ = hold_growth(lab, "servers")
    lab.reconfigure(late, pool(running.servers, migrate=False))
    late.await_safety()
    wait_for(lambda: "does not have" not in running.proxy.http("/safe")[1], "the hold to end")


def test_a_change_still_waits_after_its_proxy_has_been_off(lab):
    running, state = Running(lab), f"--state_dir={lab.folder}/state"
    running.relist(running.proxy, running.servers, "1s")
    listed = [*running.servers, lab.memcached()]
    early = running.start(running.servers, "1h", state)
    running.relist(early, listed, "1h")
    await_hold(early)
    early.stop()
    running.proxy.await_safety()
    await_hold(running.start(listed, "150ms", state))
    work_for_some_beats(running)
    assert lab.client(listed[-1]).get_many(KEYS) == {}


def test_two_different_changes_wait_until_the_proxies_agree(lab):
    running = Running(lab)
    second = running.start(running.servers)
    running.application.add(second)
    lists = [[*running.servers, server] for server in lab.memcacheds(2)]
    proxies = running.application.proxies
    for proxy, listed in zip(proxies, lists):
        running.relist(proxy, listed, "3s")
    for proxy in proxies:
        proxy.await_log("wait for this one")
    work_for_some_beats(running)
    for proxy in proxies:
        running.relist(proxy, lists[1], "1s")
    running.application.work_until_safe()
    assert [bool(lab.client(listed[-1]).get_many(KEYS)) for listed in lists] == [False, True]


@pytest.mark.parametrize("change, has_heard", [("shrinks", False), ("grows", False),
                                               ("grows", True)])
def test_a_proxy_that_has_slept_through_changes_gives_way(lab, change, has_heard):
    running = Running(lab)
    frozen = running.start(running.servers)
    if has_heard:
        first = running.announce_growth()
        running.relist(frozen, first, "1h")
    frozen.freeze()
    if has_heard:
        running.relist(running.proxy, first, "150ms")
        running.proxy.await_safety()
    listed = running.servers[:1] if change == "shrinks" else [*running.servers, lab.memcached()]
    running.relist(running.proxy, listed, "150ms")
    running.proxy.await_safety()
    running.application.clients[0].set_many(dict.fromkeys(KEYS, b"new"))
    frozen.thaw()
    await_giving_way(frozen)
    client = lab.client(frozen)
    moved = {} if change == "shrinks" else lab.client(listed[-1]).get_many(KEYS)
    right = dict.fromkeys({*KEYS} - {*moved}, b"new")
    wait_for(lambda: client.get_many(KEYS) == right and all(
        client.ask(f"mg {key}").startswith(b"SERVER_ERROR") for key in moved), "their list")
    assert all(client.set(key, b"lost").startswith(b"SERVER_ERROR") for key in moved)
    assert frozen.http("/safe")[0] == 503 and running.proxy.http("/safe")[0] == 200


def test_a_proxy_that_thaws_as_keys_come_back_to_its_list_joins_in(lab):
    running = Running(lab)
    both = [running.servers[0], {"address": running.servers[1], "draining": True}]
    running.relist(running.proxy, both, "150ms")
    running.proxy.await_safety()
    frozen = running.start(both, "150ms")
    frozen.await_safety()
    frozen.freeze()
    running.relist(running.proxy, running.servers, "150ms")
    running.proxy.await_safety()
    running.relist(running.proxy, both, "1h")
    wait_for(lambda: "every proxy to hear" in running.proxy.http("/safe")[1], "the announcement")
    work_for_some_beats(running)
    frozen.thaw()
    frozen.await_log("this one joins them")
    client = lab.client(frozen)
    wait_for(lambda: client.get_many(KEYS) == running.application.values, "their list")


@pytest.mark.parametrize("absence", ["frozen", "off"])
def test_a_proxy_that_is_away_while_shards_become_replicas_does_not_repeat_that(lab, absence):
    running, state = Running(lab), f"--state_dir={lab.folder}/state"
    away = running.start(running.servers, "150ms", state)
    away.freeze() if absence == "frozen" else away.stop()
    replicas = pool(running.servers, kind="replicas")
    lab.reconfigure(running.proxy, replicas)
    running.proxy.await_safety()
    if absence == "frozen":
        away.thaw()
        await_giving_way(away)
        lab.reconfigure(away, replicas)
    else:
        away = lab.configured(replicas, *FLAGS, state)
    away.await_safety()
    running.application.add(away)
    running.application.work()
    assert "has handed over" not in away.log()


def test_of_two_that_found_no_record_the_younger_gives_way(lab):
    servers = lab.memcacheds(2)
    older = lab.configured(pool(servers[:1], "1s"), *FLAGS)
    wait_for(lambda: older.stats()["uptime"] > 0, "another second")
    younger = lab.configured(pool(servers, "1s"), *FLAGS)
    await_giving_way(younger)
    direct, client = lab.client(servers[0]), lab.client(younger)
    wait_for(lambda: (client.set_many(dict.fromkeys(KEYS[:40], b"0")),
                      len(direct.get_many(KEYS)) == 40)[1], "their list")
    Application(lab, older, younger).work()
    assert older.http("/safe")[0] == 200


def test_a_change_from_a_list_that_the_others_have_left_is_dropped(lab):
    running = Running(lab)
    state = f"--state_dir={lab.folder}/state"
    lab.configured(pool(running.servers[:1], migrate=False), state).stop()
    running.application.add(running.start([*running.servers, lab.memcached()], "150ms", state))
    work_for_some_beats(running)


@pytest.mark.parametrize("hears", ["earlier", "later"])
def test_an_invalidate_that_keeps_running_follows_the_change(lab, hears):
    running, path = Running(lab), lab.folder / "feed.yaml"
    running.relist(running.proxy, running.servers, "1s")
    path.write_text(lab.config_text(pool(running.servers, "1s")))
    feed = subprocess.Popen([CARPOOL, "invalidate", f"--config={path}", "--echo"], text=True,
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    lab.callback(feed.kill)
    print("started", file=feed.stdin, flush=True)
    assert feed.stdout.readline() == "started\n"
    listed = [*running.servers, lab.memcached()]
    if hears == "later":
        running.relist(running.proxy, listed, "1h")
        await_hold(running.proxy)
    path.write_text(lab.config_text(pool(listed, "1s")))
    if hears == "earlier":
        wait_for(lambda: records_on(lab, running.servers[0]), "its announcement")
        for _ in range(2):
            work_for_some_beats(running)
        assert [b'"main" 0 1 ' in it for it in records_on(lab, running.servers[0])] == [True]
    running.relist(running.proxy, listed, "1s")
    running.application.work_until_safe()
    feed.communicate("\n".join([*KEYS, ""]), timeout=60)
    assert feed.returncode == 0 and running.application.clients[0].get_many(KEYS) == {}


def named(servers, host="127.0.0.1", names="ab"):
    return [f"{host}:{it.address.split(':')[1]}:1 {name}" for it, name in zip(servers, names)]


def test_a_proxy_with_other_names_for_the_replicas_keeps_to_theirs(lab):
    running = Running(lab, "replicas")
    second = running.start(named(running.servers))
    await_giving_way(second)
    clients = [running.application.clients[0], lab.client(second)]
    # A cas value is good on one replica only.
    assert all(clients[0].gets(key) == clients[1].gets(key) for key in KEYS[:40])


@pytest.mark.parametrize("renamed", [1, 2])
def test_replicas_get_new_names_by_a_migration(lab, renamed):
    running = Running(lab, "replicas")
    second = running.start(running.servers)
    application = running.application
    application.add(second)
    listed = [*named(running.servers[:renamed]), *running.servers[renamed:]]
    running.relist(running.proxy, listed, "1h")
    assert all(application.clients[0].gets(key) == application.clients[1].gets(key)
               for key in KEYS[:40])
    for proxy in second, running.proxy:
        running.relist(proxy, listed, "1s")
    application.work_until_safe()
    assert [proxy.log().count("keys have moved") for proxy in application.proxies] == [2, 2]


def test_other_addresses_for_the_same_replicas_are_safe_only_with_the_same_names(lab):
    servers = [lab.relay(server) for server in lab.memcacheds(2)]

    def start(*spelling):
        return lab.configured(pool(named(servers, *spelling), kind="replicas"), *FLAGS)

    first, alike = start(), start("localhost")
    wait_for(lambda: len(servers[0].renewals) > 8, "beats")
    assert "other names" not in first.log() + alike.log()
    alike.stop()
    unlike = start("localhost", "cd")
    first.await_log("other names for its replicas")
    wait_for(lambda: "other names" in first.http("/safe")[1], "the reason")
    unlike.stop()
    first.await_safety()
