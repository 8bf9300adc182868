"""A server freezes, restarts or dies while keys are moving."""

import re

import pytest

from tests.e2e.migrations import FLAGS, KEYS, KINDS, Application, pool
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
WATCHFUL = "--stats_poll=50ms"
# Only for a freeze. A busy machine would fail the bulk writes that come before it.
SHORT = "100ms"


def begin_copying(lab, old, kind="servers", value=b"held", drains=False):
    """A pool that grows from this one server, and stays in the phase before its keys are copied."""
    listed = [{"address": old, "draining": drains}, lab.memcached()]
    proxy = lab.configured(pool([old], kind=kind), *FLAGS)
    lab.client(proxy).set_many(dict.fromkeys(KEYS, value))
    listing = old.hold_request(b"metadump")
    lab.reconfigure(proxy, pool(listed, kind=kind))
    listing.await_catch()
    lab.reconfigure(proxy, pool(listed, "1h", kind))

    def resume(**settings):
        lab.reconfigure(proxy, pool(listed, kind=kind, **settings))

    return proxy, lab.client(proxy), resume


def freeze(lab, proxy, server):
    client = lab.client(proxy)
    server.freeze()
    proxy.await_down(server, lambda: client.talk(f"gets {' '.join(KEYS[:50])}\r\n"))


def await_standstill(old, renewals=5):
    """An old server has the pool's record until the hand-over, which is due within a renewal."""
    before = len(old.renewals)
    wait_for(lambda: len(old.renewals) >= before + renewals, "the migration to stand still")


def test_a_slow_old_server_is_waited_for_while_keys_are_copied(lab):
    old = lab.relay(lab.memcached())
    _, client, _ = begin_copying(lab, old)
    old.delay = 0.04
    for start in range(0, 100, 10):
        assert len(client.get_many(KEYS[start:start + 10])) == 10


@KINDS
def test_no_held_lock_is_won_while_its_old_server_is_out(lab, kind):
    old = lab.relay(lab.memcached())
    proxy, client, resume = begin_copying(lab, old, kind)
    old.cut()
    proxy.await_down(old, lambda: client.talk("get a b c d e f g h\r\n"))
    assert all(client.store("add", key, b"thief").startswith(b"SERVER_ERROR") for key in KEYS)
    old.mend()
    proxy.await_up(old)
    resume()
    proxy.await_safety()
    assert client.get_many(KEYS) == dict.fromkeys(KEYS, b"held")


@KINDS
def test_a_miss_on_the_new_server_is_no_answer_when_the_old_one_freezes(lab, kind):
    server = lab.memcached()
    proxy, client, resume = begin_copying(lab, lab.relay(server), kind, b"5", drains=True)
    assert client.ask("incr k0 1") == b"6"
    resume(delay="1h", timeout="3s")
    server.freeze()
    writes = ["add k1 0 0 1\r\n0", "incr k2 1", "touch k3 60", "append k4 0 0 1\r\n0", "ma k5 N0"]
    writers = [lab.client(proxy) for _ in writes]
    for writer, write in zip(writers, writes):
        writer.send(write + "\r\n")
    assert [writer.line()[:12] for writer in writers] == [b"SERVER_ERROR"] * len(writes)
    assert client.ask("incr k6 1").startswith(b"SERVER_ERROR")
    assert client.ask("get k7").startswith(b"SERVER_ERROR")
    assert client.ask("delete k8").startswith(b"SERVER_ERROR")
    assert client.ask("incr k0 1") == b"7" and client.get("k0") == b"7"


def test_a_server_that_hangs_for_a_moment_as_it_leaves_keeps_its_keys(lab):
    stays, leaves = lab.memcacheds(2)
    proxy = lab.configured(pool([stays, leaves]), *FLAGS)
    application = Application(lab, proxy)
    lab.reconfigure(proxy, pool([stays, leaves], timeout=SHORT))
    freeze(lab, proxy, leaves)
    lab.reconfigure(proxy, pool([stays], "1h"))
    proxy.await_log("is ready for new keys")
    leaves.thaw()
    proxy.await_up(leaves)
    application.work()
    lab.reconfigure(proxy, pool([stays]))
    application.work_until_safe()


def test_a_server_that_has_missed_a_poll_is_soon_asked_again(lab):
    """Or a migration would give it up while it answers."""
    relay = lab.relay(lab.memcached())
    proxy = lab.configured(pool([relay], "1h"), "--stats_poll=1h")
    relay.cut()
    before = len(relay.connections)
    lab.reconfigure(proxy, pool([relay], "2h"))
    wait_for(lambda: len(relay.connections) > before + 10, "more polls")


@pytest.mark.parametrize("swept", [False, True])
def test_a_shard_that_is_to_gain_keys_is_waited_for_while_it_hangs(lab, swept):
    stays, leaves = lab.memcached(), lab.relay(lab.memcached())
    proxy = lab.configured(pool([stays, leaves]), *FLAGS, WATCHFUL)
    application = Application(lab, proxy)
    if swept:
        lab.reconfigure(proxy, pool([stays], "1h"))
        proxy.await_log("is ready for new keys")
    lab.reconfigure(proxy, pool([stays] if swept else [stays, leaves], "1h", timeout=SHORT))
    freeze(lab, proxy, stays)
    lab.reconfigure(proxy, pool([stays], timeout=SHORT))
    await_standstill(leaves)
    stays.thaw()
    proxy.await_up(stays)
    proxy.await_safety()
    application.work()


@pytest.mark.parametrize("obstacle", [None, "it lists no keys", "too many", "the proxy restarts"])
def test_a_shard_that_misses_a_migration_is_swept_before_it_serves(lab, obstacle):
    server, leaves = lab.memcached(*["-X"] * (obstacle == "it lists no keys")), lab.memcached()
    keys = [f"k{i}" for i in range(6000)] if obstacle == "too many" else KEYS
    flags = [*FLAGS, WATCHFUL, f"--state_dir={lab.folder}/state",
             f"--max_owed_keys={10 if obstacle == 'too many' else 1000}"]
    proxy = lab.configured(pool([server, leaves]), *flags)
    lab.client(proxy).set_many(dict.fromkeys(keys, b"held"))
    own = lab.client(server).get_many(keys)
    lab.client(server).set_many(dict.fromkeys({*keys} - {*own}, b"left over"))
    lab.reconfigure(proxy, pool([server, leaves], timeout=SHORT))
    freeze(lab, proxy, server)
    lab.reconfigure(proxy, pool([server], timeout=SHORT))
    proxy.await_log("keys have moved")
    lab.reconfigure(proxy, pool([server]))
    if obstacle == "the proxy restarts":
        proxy.kill()
        proxy = lab.configured(pool([server]), *flags)
    server.thaw()
    proxy.await_up(server)
    kept = {} if obstacle == "it lists no keys" else own
    assert lab.client(proxy).get_many(keys) == kept
    proxy.stop()
    assert lab.client(lab.configured(pool([server]), *flags)).get_many(keys) == kept


def test_the_guards_of_a_proxy_that_dies_as_it_copies_are_never_read(lab):
    old, new = lab.relay(lab.memcached()), lab.relay(lab.memcached())
    dying = lab.configured(pool([old]), *FLAGS)
    lab.client(dying).set_many(dict.fromkeys(KEYS, b"held"))
    guarding = new.hold_reply(b"HD c")
    lab.reconfigure(dying, pool([old, new]))
    guarding.await_catch()
    dying.kill()
    # So nothing is copied over the guards, and the next proxy need not wait for the scan's lock.
    direct = lab.client(old)
    for key in [*KEYS, *re.findall(r"add (\S+:lock)", b"".join(old.requests).decode())]:
        direct.ask(f"delete {key}")
    proxy = lab.configured(pool([old, new]), *FLAGS)
    proxy.await_log("keys have moved")
    assert lab.client(proxy).get_many(KEYS) == {}


def test_a_key_whose_write_its_new_shard_has_missed_is_copied_again(lab):
    old, new = lab.relay(lab.memcached()), lab.relay(lab.memcached())
    proxy = lab.configured(pool([old], "1s"), *FLAGS)
    client = lab.client(proxy)
    client.set_many(dict.fromkeys(KEYS, b"old"))
    end = old.hold_request(b"set carpool:pool:copied")
    lab.reconfigure(proxy, pool([old, new], "1s"))
    end.await_catch()
    lab.reconfigure(proxy, pool([old, new], "1h"))
    new.cut()
    client.set_many(dict.fromkeys(KEYS, b"new"))
    new.mend()
    proxy.await_up(new)
    end.release()
    lab.reconfigure(proxy, pool([old, new], "1s"))
    proxy.await_safety()
    assert client.get_many(KEYS) == dict.fromkeys(KEYS, b"new")


def test_a_change_is_not_called_off_as_its_copy_ends(lab):
    old, joins = lab.relay(lab.memcached()), lab.relay(lab.memcached())
    copier = lab.configured(pool([old]), *FLAGS, "--stats_poll=1h")
    other = lab.configured(pool([old]), *FLAGS, "--stats_poll=50ms")
    lab.reconfigure(other, pool([old, joins], "1h"))
    end = old.hold_request(b"set carpool:pool:copied")
    lab.reconfigure(copier, pool([old, joins]))
    end.await_catch()
    lab.reconfigure(copier, pool([old, joins], "1h"))
    lab.reconfigure(other, pool([old], "1h"))
    call = old.hold_request(b"delete carpool:pool:off")
    joins.cut()
    call.await_catch()
    call.release()
    end.release()
    for proxy in copier, other:
        wait_for(lambda: "to hand over" in proxy.http("/safe")[1], "the hand-over")


def test_a_key_that_one_proxy_has_yet_to_copy_again_holds_up_the_others(lab):
    stays, drains = relays = [lab.relay(server) for server in lab.memcacheds(2)]
    writer, other = (lab.configured(pool(relays, kind="replicas", memory_poll="1h"), *FLAGS,
                                    "--stats_poll=1h") for _ in range(2))
    client = lab.client(writer)
    client.ask("delete k")
    stays.cut()
    assert client.set("k", b"held") == b"STORED"
    stays.mend()
    writer.await_up(stays)
    listed = [stays, {"address": drains, "draining": True}]
    for proxy in writer, other:
        lab.reconfigure(proxy, pool(listed, "1s", "replicas"))
    wait_for(lambda: "copying" in other.http("/safe")[1], "the copy")
    await_standstill(drains, renewals=12)
    tombstone = re.search(rb"carpool:deleted:\w+", b"".join(drains.requests))[0].decode()
    for relay in relays:
        lab.client(relay).ask(f"delete {tombstone}")
    for proxy in writer, other:
        proxy.await_safety()
    assert client.get("k") == b"held"


def test_a_replica_drains_only_when_another_has_been_refilled(lab):
    stays, drains = lab.memcacheds(2)
    listed = [stays, {"address": drains, "draining": True}]
    proxies = [lab.configured(pool([stays, drains], kind="replicas"), "--admin=127.0.0.1:0",
                              "--copy_rate=200", "--stats_poll=50ms") for _ in range(2)]
    application = Application(lab, *proxies)
    stays.kill()
    stays.start()
    wait_for(lambda: any(it.stats()["restored_keys"] for it in proxies), "the refill to begin")
    for proxy in proxies:
        lab.reconfigure(proxy, pool(listed, kind="replicas"))
    for proxy in proxies:
        proxy.await_log("has drained")
    drains.kill()
    application.work()


@pytest.mark.parametrize("returns", [False, True])
def test_the_last_replica_that_answers_is_not_drained(lab, returns):
    stays, drains = lab.memcached(), lab.relay(lab.memcached())
    proxy = lab.configured(pool([stays, drains], kind="replicas"), *FLAGS, WATCHFUL)
    application = Application(lab, proxy)
    lab.reconfigure(proxy, pool([stays, drains], kind="replicas", timeout=SHORT))
    freeze(lab, proxy, stays)
    lab.reconfigure(proxy, pool([stays, {"address": drains, "draining": True}], kind="replicas",
                                timeout=SHORT))
    await_standstill(drains)
    assert f"waiting to reach {stays.address}" in proxy.http("/safe")[1]
    application.work()
    if returns:
        stays.thaw()
    else:
        stays.kill()
        lab.reconfigure(proxy, pool([drains], kind="replicas", timeout=SHORT))
    proxy.await_safety()
    application.work()


def test_a_pool_whose_only_old_replica_dies_goes_on_with_the_new_one(lab):
    old = lab.memcached()
    proxy = lab.configured(pool([old], kind="replicas"), "--admin=127.0.0.1:0", "--copy_rate=20",
                           WATCHFUL)
    client = lab.client(proxy)
    client.set_many(dict.fromkeys(KEYS, b"held"))
    lab.reconfigure(proxy, pool([old, lab.memcached()], kind="replicas"))
    wait_for(lambda: proxy.stats()["restored_keys"] > 0, "the copy to begin")
    old.kill()
    wait_for(lambda: client.store("add", "new", b"1") == b"STORED", "the hand-over")
