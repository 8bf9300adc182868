"""A proxy comes back from a freeze or a partition, in which the others have moved keys."""

import re

import pytest

from tests.e2e.migrations import KEYS, KINDS, Running
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
NEW = dict.fromkeys(KEYS, b"new")
GET_ALL = f"get {' '.join(KEYS)}\r\n"


def draining(running):
    return [running.servers[0], {"address": running.servers[1], "draining": True}]


def await_long_absence(running, meanwhile=lambda: None):
    """For a proxy whose `migration_delay` is 3 s."""
    uptime = running.proxy.stats()["uptime"]
    meanwhile()
    wait_for(lambda: running.proxy.stats()["uptime"] > uptime + 2, "time to pass")


def move_keys(running, listed):
    running.relist(running.proxy, listed, "150ms")
    running.proxy.await_safety()
    running.application.clients[0].set_many(NEW)


@KINDS
@pytest.mark.parametrize("has_heard", [False, True])
def test_requests_that_await_its_thaw_go_by_their_list(lab, kind, has_heard):
    running = Running(lab, kind)
    frozen = running.start(running.servers, "3s")
    reader, writer = lab.client(frozen), lab.client(frozen)
    assert reader.get_many(KEYS) == writer.get_many(KEYS) == running.application.values
    if has_heard:
        running.relist(frozen, draining(running), "3s")
    frozen.freeze()
    await_long_absence(running, lambda: move_keys(running, draining(running)))
    reader.send(GET_ALL)
    writer.send("".join(f"set w{key} 0 0 1\r\n1\r\n" for key in KEYS))
    frozen.thaw()
    assert reader.values() == NEW
    assert {writer.line() for _ in KEYS} == {b"STORED"}
    assert len(running.application.clients[0].get_many([f"w{key}" for key in KEYS])) == len(KEYS)


def test_it_follows_proxies_that_have_stopped_since(lab):
    running = Running(lab, "replicas")
    frozen = running.start(running.servers, "3s")
    client, stays = lab.client(frozen), lab.client(running.servers[0])
    frozen.freeze()
    move_keys(running, draining(running))
    running.relist(running.proxy, draining(running), "1h")
    key = wait_for(lambda: re.search(rb"set (\S+) \d+ 60 ", running.servers[0].renewals[-1]),
                   "a lasting record")[1].decode()
    running.stop()
    wait_for(lambda: 6 < stays.ttl(key) < 55, "the record to age")
    client.send(GET_ALL * 20)
    frozen.thaw()
    assert [client.values() for _ in range(20)] == [NEW] * 20


def test_its_first_answers_after_a_partition_go_by_their_list(lab):
    running, joins = Running(lab), lab.memcached()
    away = running.start([*running.servers, {"address": joins, "draining": True}], "3s")
    client = lab.client(away)

    def read():
        return client.talk("".join(f"mg {key} v\r\n" for key in KEYS[:40])).splitlines()

    for relay in running.servers:
        relay.cut()
        away.await_down(relay, read)
    # The proxies share their relays, so it must not notice that those are mended.
    away.freeze()
    for relay in running.servers:
        relay.mend()
    await_long_absence(running, lambda: move_keys(running, [*running.servers, joins]))
    for relay in running.servers:
        relay.cut()
    away.thaw()
    replies = read()
    for relay in running.servers:
        relay.delay = 0.05
        relay.mend()
    wait_for(lambda: (replies.extend(read()), replies[-80:] == [b"VA 3", b"new"] * 40)[1], "hits")
    assert b"EN" not in replies


def test_it_serves_all_the_same_if_its_heartbeat_gets_no_answer(lab):
    running = Running(lab)
    frozen = running.start(running.servers, "3s")
    client = lab.client(frozen)
    frozen.freeze()
    await_long_absence(running)
    look = running.servers[0].hold_request(b"get carpool:pool:list")
    client.send(GET_ALL)
    frozen.thaw()
    look.await_catch()
    assert client.values() == running.application.values
    look.release()
