"""A proxy with no state starts on a new list, which no running proxy has yet."""

import re

import pytest

from tests.e2e.migrations import FLAGS, KEYS, KINDS, Application, invalidate, pool
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)


class Running:
    """A proxy that has had its list of two servers for long enough to say so on them."""

    def __init__(self, lab, kind="servers"):
        self._lab, self._kind = lab, kind
        self.servers = [lab.relay(server) for server in lab.memcacheds(2)]
        self.proxy = self.start(self.servers, "150ms")
        self.application = Application(lab, self.proxy)
        self.await_renewal()
        self.relist(self.proxy, self.servers, "1h")
        self.await_renewal(ttl=60)

    def await_renewal(self, ttl=6):
        store = re.compile(rb"set (carpool:pool:list:\w+) \d+ %d " % ttl)
        for relay in self.servers:
            key = wait_for(lambda: store.search(b"".join(relay.renewals)), "the record")[1].decode()
            direct = self._lab.client(relay)
            wait_for(lambda: ttl / 2 < int(direct.ask(f"mg {key} t").partition(b"t")[2] or 0) <= ttl,
                     "it to be stored")

    def await_two_looks(self):
        for _ in range(2):
            look = self.servers[0].hold_request(b"get carpool:pool:list")
            look.await_catch()
            look.release()

    def start(self, servers, delay="1h"):
        return self._lab.configured(pool(servers, delay, self._kind), *FLAGS, at_once=True)

    def relist(self, proxy, servers, delay):
        self._lab.reconfigure(proxy, pool(servers, delay, self._kind))

    def stop(self):
        """Its record then lapses in seconds."""
        self.relist(self.proxy, self.servers, "150ms")
        self.await_renewal()
        self.proxy.stop()
        del self.application.proxies[0], self.application.clients[0]


@KINDS
def test_it_keeps_to_their_list_until_they_have_its_own(lab, kind):
    running, joins = Running(lab, kind), lab.memcached()
    lab.client(joins).set_many(dict.fromkeys(KEYS, b"left over"))
    listed = [*running.servers, joins]
    early = running.start(listed, "150ms")
    application = running.application
    application.add(early)
    application.work()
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
        application.add(running.start(listed, "4s"))
        application.work()
    assert not any("has drained" in proxy.log() for proxy in application.proxies)
    running.stop()
    application.work_until_safe()
    drains.cut()
    application.work()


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
    listed = [*running.servers, lab.memcached()]
    running.relist(running.proxy, listed, "1h")
    running.proxy.await_log("is ready for new keys")
    late = running.start(running.servers)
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
@pytest.mark.parametrize("then", ["they shrink too", "it is told of that server"])
def test_its_writes_on_a_shorter_list_do_not_give_way_to_old_values(lab, kind, then):
    running = Running(lab, kind)
    stays, leaves = running.servers
    deleted, stored = written = sorted(lab.client(leaves).get_many(KEYS))[:2]
    early = running.start([stays])
    client = lab.client(early)
    client.ask(f"delete {deleted}")
    assert client.set(stored, b"new") == b"STORED" and client.get(stored) == b"new"
    listed = [stays]
    if then == "they shrink too":
        running.relist(running.proxy, listed, "1h")
        early.await_log("refuses those keys")
    else:
        listed.append({"address": leaves, "draining": True})
        running.relist(early, listed, "1h")
        early.await_log("keeps to")
        running.relist(running.proxy, listed, "1h")
        early.await_log("this one joins them")
    for proxy in early, running.proxy:
        running.relist(proxy, listed, "1s")
    for proxy in early, running.proxy:
        proxy.await_safety()
    assert client.get_many(KEYS) == dict.fromkeys({*KEYS} - {*written}, b"0")


def test_its_flush_on_a_shorter_list_is_made_again_when_they_have_shrunk_too(lab):
    running = Running(lab)
    listed = running.servers[:1]
    early = running.start(listed)
    assert lab.client(early).ask("flush_all") == b"OK"
    running.relist(running.proxy, listed, "1h")
    early.await_log("refuses those keys")
    running.relist(running.proxy, listed, "150ms")
    early.await_log("flushing server")
    wait_for(lambda: lab.client(early).set("new", b"1") == b"STORED", "the server")
    assert lab.client(early).get_many(KEYS) == {}


@KINDS
def test_a_restart_on_a_shorter_list_gives_no_error_and_costs_no_write(lab, kind):
    running = Running(lab, kind)
    restarted = running.start(running.servers[:1])
    application = Application(lab, restarted)
    assert "not listed here" in restarted.http("/safe")[1]
    running.stop()
    application.work_until_safe()
