"""A proxy starts during or after a change of servers, and nothing has told it of that."""

import re
import time

import pytest

from tests.e2e.migrations import FLAGS, KEYS, Application, invalidate, pool, records_on
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
ANNOUNCED, COPYING, HANDED_OVER, SWEEPING = "to hear of it", "copying", "to hand over", "sweeping"


def stop_in(lab, proxy, phase, old, listed):
    """Moves keys from two relays to the list, as far as the phase. Returns what holds it there."""
    def hurry_until(marker, relays):
        holds = [relay.hold_request(marker) for relay in relays]
        lab.reconfigure(proxy, pool(listed))
        for hold in holds:
            hold.await_catch()
        lab.reconfigure(proxy, pool(listed, "1h"))
        return holds

    def await_phase(phase):
        wait_for(lambda: phase in proxy.http("/safe")[1], phase)

    holds = []
    lab.reconfigure(proxy, pool(listed, "1h"))
    if phase == COPYING:
        holds = hurry_until(b"add carpool:pool:copied", old[:1])
    elif phase != ANNOUNCED:
        for hold in hurry_until(b"set carpool:pool:copied", old):
            hold.release()
    if phase == SWEEPING:
        await_phase(HANDED_OVER)
        holds = hurry_until(b"set carpool:pool:at", old[:1])
        proxy.await_log(f"{old[1].address} has dropped the keys that moved")
    await_phase(phase)
    number = 1 + [ANNOUNCED, COPYING, HANDED_OVER, SWEEPING].index(phase)
    wait_for(lambda: b'"main" 0 %d ' % number in b"".join(records_on(lab, old[0])), "the record")
    return holds


def relayed(lab, count):
    return [lab.relay(server) for server in lab.memcacheds(count)]


@pytest.mark.parametrize("phase, remembers", [
    (ANNOUNCED, "nothing"), (COPYING, "nothing"), (HANDED_OVER, "nothing"),
    (COPYING, "an older list"), (SWEEPING, "the old list")])
def test_a_proxy_that_starts_midway_agrees_with_the_others(lab, phase, remembers):
    old = relayed(lab, 2)
    listed = [*old, lab.memcached()]
    state = [] if remembers == "nothing" else [f"--state_dir={lab.folder}/state"]
    if state:
        lab.configured(pool(old if remembers == "the old list" else old[:1]), *FLAGS, *state).stop()
    proxy = lab.configured(pool(old), *FLAGS)
    application = Application(lab, proxy)
    holds = stop_in(lab, proxy, phase, old, listed)
    application.work()
    application.add(lab.configured(pool(listed, "1h"), *FLAGS, *state))
    for _ in range(5):
        application.work()
    for hold in holds:
        hold.release()
    for each in application.proxies:
        lab.reconfigure(each, pool(listed, "1s"))
    application.work_until_safe()


@pytest.mark.parametrize("kind", ["servers", "replicas"])
def test_a_lone_proxy_without_state_carries_on_with_a_draining_server(lab, kind):
    stays, drains, joins = *relayed(lab, 1), *lab.memcacheds(2)
    listed = [stays, joins, {"address": drains, "draining": True}]
    proxy = lab.configured({"main": {kind: [stays, drains]}}, *FLAGS)
    application = Application(lab, proxy)
    lab.reconfigure(proxy, {"main": {kind: listed, "migration_delay": "1h"}})
    wait_for(lambda: records_on(lab, stays), "the record")
    proxy.await_log("is ready for new keys", 2 if kind == "servers" else 1)
    proxy.stop()
    application.proxies, application.clients = [], []
    application.add(lab.configured({"main": {kind: listed, "migration_delay": "150ms"}}, *FLAGS,
                                   at_once=True))
    application.work_until_safe()
    drains.kill()
    application.work()


def evict_heartbeat(lab, relays):
    for relay in relays:
        for key in set(re.findall(rb"set (carpool:pool:list:\w+)", b"".join(relay.renewals))):
            lab.client(relay).ask(f"delete {key.decode()}")


@pytest.mark.parametrize("others", ["done", "midway", "unheard"])
def test_a_proxy_that_stopped_midway_skips_to_the_last_change(lab, others):
    servers = relayed(lab, 4)
    state = f"--state_dir={lab.folder}/state"
    stopped = lab.configured(pool(servers[:1]), *FLAGS, state)
    lab.reconfigure(stopped, pool(servers[:2], "1h"))
    stopped.await_log("is ready for new keys")
    stopped.stop()
    proxy = lab.configured(pool(servers[:1]), *FLAGS)
    application = Application(lab, proxy)
    for count in (2, 3, 4) if others == "done" else (2, 3):
        lab.reconfigure(proxy, pool(servers[:count]))
        application.work_until_safe()
    if others != "done":
        lab.reconfigure(proxy, pool(servers, "1h"))
        proxy.await_log(f"{servers[3].address} is ready for new keys")
    if others == "unheard":
        # That leaves only the record of their migration to go by.
        proxy.freeze()
        evict_heartbeat(lab, servers)
    application.add(lab.configured(pool(servers, "1h"), *FLAGS, state))
    assert application.clients[-1].get_many(KEYS) == application.values
    proxy.thaw()
    for _ in range(5):
        application.work()
    for each in application.proxies:
        lab.reconfigure(each, pool(servers, "1s"))
    application.work_until_safe()


def test_a_proxy_that_starts_on_a_list_that_waits_its_turn_waits_too(lab):
    old = relayed(lab, 2)
    listed = [*old, *lab.memcacheds(2)]
    proxy = lab.configured(pool(old), *FLAGS)
    application = Application(lab, proxy)
    stop_in(lab, proxy, ANNOUNCED, old, listed[:3])
    lab.reconfigure(proxy, pool(listed, "1h"))
    wait_for(lambda: len(records_on(lab, old[0])) == 2, "a record for each list")
    application.add(lab.configured(pool(listed, "1h"), *FLAGS))
    for _ in range(5):
        application.work()
    assert "another change follows" in application.proxies[1].http("/safe")[1]


def test_invalidate_deletes_from_the_old_servers_too(lab):
    old = relayed(lab, 2)
    proxy = lab.configured(pool(old), *FLAGS)
    application = Application(lab, proxy)
    stop_in(lab, proxy, ANNOUNCED, old, [*old, lab.memcached()])
    assert invalidate(proxy) == 0
    assert application.clients[0].get_many(KEYS) == {}


def test_a_proxy_that_starts_during_the_announcement_does_not_begin_it_anew(lab):
    server, leaves = lab.memcacheds(2)
    stays = lab.relay(server)
    listed = [stays, {"address": leaves, "draining": True}]
    proxy = lab.configured(pool([stays, leaves]), *FLAGS)
    lab.reconfigure(proxy, pool(listed, "1h"))
    record = wait_for(lambda: records_on(lab, stays), "the record")[0]
    began_at = float(record.split()[-1])
    wait_for(lambda: time.time() > began_at + 2, "the phase to have lasted")
    proxy.stop()
    renewal = stays.hold_request(b"set carpool:pool:from")
    late = lab.configured(pool(listed, "1h"), *FLAGS)
    renewal.await_catch()
    stores = server.stats()["cmd_set"]
    renewal.release()
    wait_for(lambda: server.stats()["cmd_set"] > stores, "its own record")
    assert float(records_on(lab, stays)[0].split()[-1]) == began_at
    assert "is draining" in late.log() and "has drained" not in late.log()


def test_a_proxy_that_was_off_during_a_change_does_not_make_it_again(lab):
    servers = lab.memcacheds(3)
    state = f"--state_dir={lab.folder}/state"
    lab.configured(pool(servers[:2]), *FLAGS, state).stop()
    proxy = lab.configured(pool(servers[:2]), *FLAGS)
    application = Application(lab, proxy)
    lab.reconfigure(proxy, pool(servers))
    proxy.await_safety()
    late = lab.configured(pool(servers), *FLAGS, state)
    late.await_safety()
    assert lab.client(late).get_many(KEYS) == application.values


def test_a_proxy_that_was_off_serves_nothing_by_the_old_list(lab):
    stays, leaves = lab.memcacheds(2)
    relay = lab.relay(stays)
    state = f"--state_dir={lab.folder}/state"
    lab.configured(pool([relay, leaves]), *FLAGS, state).stop()
    proxy = lab.configured(pool([relay, leaves]), *FLAGS)
    client = lab.client(proxy)
    client.set_many(dict.fromkeys(KEYS, b"old"))
    lab.reconfigure(proxy, pool([relay]))
    proxy.await_safety()
    client.set_many(dict.fromkeys(KEYS, b"new"))
    relay.delay = 0.05
    late = lab.configured(pool([relay]), *FLAGS, state)
    assert lab.client(late).get_many(KEYS) == dict.fromkeys(KEYS, b"new")
