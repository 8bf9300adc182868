"""A proxy starts while the others move keys from a server that it has not been told of."""

import pytest

from tests.e2e import migrations
from tests.e2e.migrations import FLAGS, KEYS, KINDS, Application, invalidate, records_on
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)


class Shrinking:
    """One proxy has announced that a server leaves, and goes no further until it is told to."""

    def __init__(self, lab, kind="servers"):
        self._lab, self._kind = lab, kind
        self.stays, self.leaves = (lab.relay(server) for server in lab.memcacheds(2))
        self.proxy = lab.configured(self._pools([self.stays, self.leaves]), *FLAGS)
        lab.client(self.proxy).set_many(dict.fromkeys(KEYS, b"held"))
        self.moving = sorted(lab.client(self.leaves).get_many(KEYS))
        self.relist(self.proxy, [self.stays])
        wait_for(lambda: records_on(lab, self.stays), "the record")

    def _pools(self, servers, delay="1h"):
        return migrations.pool(servers, delay, self._kind)

    def start_late(self, *flags, delay="150ms", joining=()):
        return self._lab.configured(self._pools([self.stays, *joining], delay), *FLAGS, *flags,
                                    at_once=True)

    def await_two_looks(self):
        for _ in range(2):
            look = self.stays.hold_request(b"get carpool:pool:from")
            look.await_catch()
            look.release()

    def relist(self, proxy, servers, delay="1h"):
        self._lab.reconfigure(proxy, self._pools(servers, delay))

    def finish(self, late):
        self.relist(self.proxy, [self.stays], "150ms")
        self.proxy.await_safety()
        late.await_safety()


def test_no_record_makes_it_reach_that_server(lab):
    pool = Shrinking(lab)
    pool.proxy.stop()
    asked = pool.leaves.hold_request(b"")
    late = pool.start_late()
    assert not asked.caught.is_set() and "list it as draining" in late.log()
    assert invalidate(pool.proxy) != 0 and not asked.caught.is_set()


def test_it_is_not_safe_until_the_others_have_finished(lab):
    pool = Shrinking(lab)
    late = pool.start_late()
    pool.await_two_looks()
    status, reason = late.http("/safe")
    assert status == 503 and "cannot join" in reason
    pool.finish(late)
    assert not records_on(lab, pool.stays)


def test_a_look_at_the_record_that_fails_is_not_taken_for_its_end(lab):
    pool = Shrinking(lab)
    late = pool.start_late("--timeout=100ms", delay="1h")
    for _ in range(2):
        pool.stays.hold_request(b"get carpool:pool:from").await_catch()
    assert "cannot join" in late.http("/safe")[1]


@KINDS
def test_it_grants_no_lock_that_is_held_and_costs_none(lab, kind):
    pool = Shrinking(lab, kind)
    late = pool.start_late()
    client = lab.client(late)
    replies = {key: client.store("add", key, b"thief") for key in KEYS}
    assert sorted(key for key in KEYS if replies[key] != b"NOT_STORED") == pool.moving
    assert b"STORED" not in replies.values()
    pool.finish(late)
    assert client.get_many(KEYS) == dict.fromkeys(KEYS, b"held")


@KINDS
@pytest.mark.parametrize("restarts", [False, True])
def test_the_writes_that_it_refuses_leave_no_old_value(lab, kind, restarts):
    pool = Shrinking(lab, kind)
    state = f"--state_dir={lab.folder}/state"
    late = pool.start_late(state)
    client = lab.client(late)
    deleted, stored = refused = pool.moving[:2]
    assert client.ask(f"delete {deleted}").startswith(b"SERVER_ERROR")
    assert client.store("set", stored, b"new").startswith(b"SERVER_ERROR")
    assert not client.ask(f"mg {stored}").startswith(b"HD")
    if restarts:
        late.kill()
        late = pool.start_late(state)
    pool.finish(late)
    kept = dict.fromkeys({*KEYS} - {*refused}, b"held")
    assert lab.client(late).get_many(KEYS) == kept
    other = lab.client(pool.proxy)
    wait_for(lambda: other.get_many(KEYS) == kept, "the deletes")


@KINDS
def test_its_flush_fails_and_is_made_after_the_hand_over(lab, kind):
    pool = Shrinking(lab, kind)
    late = pool.start_late(delay="1h")
    assert lab.client(late).ask("flush_all").startswith(b"SERVER_ERROR")
    pool.await_two_looks()
    assert "flushing server" not in late.log(), "the flush has taken the record too"
    pool.finish(late)
    wait_for(lambda: lab.client(late).store("set", "new", b"1") == b"STORED", "the server")
    for proxy in late, pool.proxy:
        assert lab.client(proxy).get_many(KEYS) == {}


@KINDS
@pytest.mark.parametrize("change", ["undone", "undone here first", "draining"])
def test_it_joins_once_it_is_told_of_that_server(lab, kind, change):
    pool = Shrinking(lab, kind)
    application = Application(lab, pool.proxy)
    late = pool.start_late()
    refused = pool.moving[0]
    assert lab.client(late).ask(f"delete {refused}").startswith(b"SERVER_ERROR")
    listed = [pool.stays, {"address": pool.leaves, "draining": change == "draining"}]
    if change == "undone":
        pool.relist(pool.proxy, listed)
    pool.relist(late, listed)
    late.await_log("this one joins them")
    wait_for(lambda: lab.client(late).ask(f"mg {pool.moving[1]}") == b"HD", "it to catch up")
    wait_for(lambda: application.clients[0].get(refused) is None, "its delete")
    del application.values[refused]
    application.add(late)
    application.work()
    for proxy in application.proxies:
        pool.relist(proxy, listed, "1s")
    application.work_until_safe()


def test_a_change_of_its_own_waits_for_the_others(lab):
    pool = Shrinking(lab)
    late = pool.start_late()
    listed = [pool.stays, lab.memcached()]
    pool.relist(late, listed, "1s")
    assert "keys begin to move" not in late.log()
    pool.relist(pool.proxy, listed, "1s")
    for proxy in pool.proxy, late:
        proxy.await_safety()
    assert lab.client(late).get_many(KEYS) == dict.fromkeys(KEYS, b"held")


def test_it_refills_no_replica_that_the_others_do_not_write_to(lab):
    pool, joins = Shrinking(lab, "replicas"), lab.memcached()
    pool.relist(pool.proxy, [pool.stays, joins])
    wait_for(lambda: len(records_on(lab, pool.stays)) == 2, "a record for each list")
    pool.start_late(joining=[joins])
    pool.await_two_looks()
    assert lab.client(joins).get_many(KEYS) == {}
