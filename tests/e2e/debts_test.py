"""Promise 4: what a server missed is never undone by its return."""

import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests.harness.client import store_line
from tests.harness.lab import CARPOOL
from tools.lab.wire import wait_for

KEYS = [f"k{i}" for i in range(20)]


class Outage:
    """Two replicas that hold b"old" under every key, of which one can be cut off."""

    def __init__(self, lab, *flags):
        self.server, self.other = lab.memcacheds(2)
        self.relay = lab.relay(self.server)
        self.proxy = lab.replicated([self.relay, self.other], *flags)
        self.client = lab.client(self.proxy)
        self.direct = lab.client(self.server)
        self.client.set_many(dict.fromkeys([*KEYS, "untouched"], b"old"))
        self.relay.cut()

    def delete_all(self):
        for key in KEYS:
            assert self.client.ask(f"delete {key}") == b"DELETED"

    def survivors(self):
        self.relay.mend()
        self.proxy.await_up(self.relay)
        found = self.direct.get_many([*KEYS, "untouched"])
        return {key for key, value in found.items() if value == b"old"}


@pytest.mark.parametrize("write", [
    "delete {}\r\n", "delete {} noreply\r\n", "set {} 0 0 3 noreply\r\nnew\r\n", "md {} q\r\n",
    "ms {} 3\r\nnew\r\n", "touch {} -1\r\n"])
def test_a_returning_replica_has_lost_what_it_missed_and_no_more(lab, write):
    outage = Outage(lab)
    assert b"ERROR" not in outage.client.talk("".join(map(write.format, KEYS)))
    assert outage.survivors() == {"untouched"}
    for _ in range(20):
        assert b"old" not in outage.client.get_many(KEYS).values()


def test_a_shard_is_owed_the_writes_that_failed(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay])
    client = lab.client(proxy)
    client.set_many({"a": b"old", "b": b"old", "c": b"old"})
    relay.cut()
    assert client.talk("delete a noreply\r\nset b 0 0 3\r\nnew\r\n").startswith(b"SERVER_ERROR")
    relay.mend()
    wait_for(lambda: client.talk("get c\r\n").startswith(b"VALUE"), "the shard to return")
    assert client.get_many("abc") == {"c": b"old"}


def test_an_add_that_was_never_sent_leaves_the_lock_held(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay])
    client = lab.client(proxy)
    assert client.store("add", "lock", b"held") == b"STORED"
    relay.cut()
    proxy.await_down(relay, lambda: client.talk("get lock\r\n"))
    assert client.store("add", "lock", b"thief").startswith(b"SERVER_ERROR")
    relay.mend()
    proxy.await_up(relay)
    assert client.store("add", "lock", b"thief") == b"NOT_STORED"


def test_a_server_serves_no_read_until_the_replay_is_confirmed(lab):
    outage = Outage(lab)
    outage.delete_all()
    outage.proxy.await_down(outage.relay)
    hold = outage.relay.hold_request(b"delete")
    outage.relay.mend()
    hold.await_catch()
    for _ in range(100):
        assert outage.client.get_many(KEYS) == {}
    assert not outage.proxy.is_up(outage.relay)
    hold.release()
    assert outage.survivors() == {"untouched"}


def test_no_reactor_reads_the_old_value_once_another_has_acknowledged_the_write(lab):
    server, other = lab.memcacheds(2)
    relay = lab.relay(server)
    proxy = lab.replicated([relay, other], "--threads=4", "--timeout=1s", "--score=equal")
    writer, *readers = [lab.client(proxy) for _ in range(8)]
    writer.set("k", b"old")
    # Only the writer's reactor loses its way to the server.
    relay.forget_connections()
    assert writer.ask("delete k") == b"DELETED"
    assert {reader.get("k") for reader in readers for _ in range(30)} == {None}


def test_a_write_that_lands_after_the_replay_is_never_read(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    proxy = lab.sharded([relay], "--timeout=1s")
    client, direct = lab.client(proxy), lab.client(server)
    client.set("k", b"first")
    hold = relay.hold_request(b"late")
    assert client.set("k", b"late") == b"SERVER_ERROR server timed out"
    assert client.set("k", b"newest") == b"STORED"
    hold.release()

    def settled():
        assert client.get("k") != b"late"
        return proxy.stats("servers")[f"{relay.address}:keys_in_doubt"] == 0

    wait_for(settled, "the abandoned connection to end")
    assert server.stats()["cmd_set"] == 3
    assert direct.get("k") is None


def put_in_doubt(lab):
    """A shard on which a set of "k" has timed out, and lands when the hold is released."""
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--timeout=1s")
    client, hold = lab.client(proxy), relay.hold_request(b"late")
    assert client.set("k", b"late") == b"SERVER_ERROR server timed out"
    wait_for(lambda: client.set("other", b"v") == b"STORED", "a new connection")
    return relay, proxy, client, hold


@pytest.mark.parametrize("command", ["add", "append", "replace"])
def test_a_conditional_write_to_a_key_in_doubt_fails(lab, command):
    _, _, client, _ = put_in_doubt(lab)
    assert client.store(command, "k", b"v").startswith(b"SERVER_ERROR")


def test_the_debt_of_a_refused_write_does_not_overtake_the_write_before_it(lab):
    relay, proxy, client, late = put_in_doubt(lab)
    slow = relay.hold_request(b"slow")
    client.send(store_line("set", "k", b"slow") + store_line("append", "k", b"!"))
    slow.await_catch()
    late.release()
    wait_for(lambda: proxy.stats("servers")[f"{relay.address}:keys_in_doubt"] == 0,
             "the doubt to end")
    slow.release()
    client.line()
    assert client.line().startswith(b"SERVER_ERROR")
    assert client.get("k") is None


def test_a_missed_flush_is_replayed(lab):
    outage = Outage(lab)
    assert outage.client.ask("flush_all") == b"OK"
    assert outage.survivors() == set()


def test_past_the_bound_a_replica_is_flushed(lab):
    outage = Outage(lab, "--max_owed_keys=5")
    outage.delete_all()
    assert outage.survivors() == set()
    outage.proxy.await_log("will be flushed")


def test_past_the_bound_staleness_can_be_accepted(lab):
    outage = Outage(lab, "--max_owed_keys=5", "--debt_overflow=accept_stale")
    outage.delete_all()
    assert len(outage.survivors()) == 1 + len(KEYS) - 5
    outage.proxy.await_log("may serve stale values")


def test_past_the_bound_a_plain_shard_keeps_its_data(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--max_owed_keys=5")
    client = lab.client(proxy)
    client.set("untouched", b"old")
    relay.cut()
    assert all(client.ask(f"delete {key}").startswith(b"SERVER_ERROR") for key in KEYS)
    relay.mend()
    proxy.await_up(relay)
    assert client.get("untouched") == b"old"


@pytest.fixture
def killed(lab):
    outage = Outage(lab, f"--state_dir={lab.folder}/state")
    outage.delete_all()
    outage.proxy.kill()
    return outage


def test_debts_survive_kill_9_and_are_paid_once(lab, killed):
    killed.proxy.start()
    assert killed.survivors() == {"untouched"}
    killed.direct.set(KEYS[0], b"old")
    killed.proxy.stop()
    killed.proxy.start()
    assert killed.survivors() == {"untouched", KEYS[0]}


@pytest.mark.parametrize("damage", [
    lambda data: b"", lambda data: data[:len(data) // 2], lambda data: bytes(len(data)),
    lambda data: data.replace(b"k13", b"k31"), None],
    ids=["emptied", "cut", "zeroed", "one key", "removed"])
def test_a_damaged_store_is_reported_and_errs_towards_a_miss(lab, killed, damage):
    store = lab.folder / "state/debts.sqlite"
    if damage:
        store.write_bytes(damage(store.read_bytes()))
    else:
        store.unlink()
    killed.proxy.start()
    killed.proxy.await_log("damaged")
    assert killed.survivors() == set()


def test_a_full_store_is_reported_and_errs_towards_a_miss(lab):
    outage = Outage(lab, f"--state_dir={lab.folder}/state")
    subprocess.run(["prlimit", f"--pid={outage.proxy.process.pid}", "--fsize=20000"], check=True)
    outage.client.talk("".join(f"delete {'k' * 200}{i}\r\n" for i in range(500)))
    outage.delete_all()
    outage.proxy.await_log("cannot write")
    outage.proxy.kill()
    outage.proxy.start()
    assert outage.survivors() == set()


def run_with_state(lab):
    return subprocess.run([CARPOOL, "--servers=127.0.0.1:1", "--listen=127.0.0.1:0",
                           f"--state_dir={lab.folder}/state"],
                          capture_output=True, text=True, timeout=30)


def test_a_newer_format_is_refused_and_left_alone(lab, killed):
    store = lab.folder / "state/debts.sqlite"
    with closing(sqlite3.connect(store)) as database:
        database.execute("PRAGMA user_version = 99")
    before = store.read_bytes()
    result = run_with_state(lab)
    assert result.returncode == 1 and "format 99" in result.stderr
    assert store.read_bytes() == before


def test_two_proxies_cannot_share_a_state_dir(lab):
    lab.sharded([lab.memcached()], f"--state_dir={lab.folder}/state")
    result = run_with_state(lab)
    assert result.returncode == 1 and "in use" in result.stderr
