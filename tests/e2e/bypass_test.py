"""One proxy passes over a key's primary, while another decides writes there."""

import re

import pytest

from tests.harness.lab import is_primary, needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
KEYS = [f"k{number}" for number in range(32)]
UNAVAILABLE = b"SERVER_ERROR server unavailable"


class Rig:
    """Two replicas and two proxies. One reaches the replica `relayed` by a relay."""

    def __init__(self, lab, relayed, leases=False, **settings):
        self.servers = dict(zip(["primary", "follower"], lab.memcacheds(2)))
        self.primary = self.servers["primary"]
        self.relay = lab.relay(self.servers[relayed])
        self.far_proxy, self.near_proxy = (
            lab.configured({"main": {"refill": False, **settings, "replicas": [
                {"address": path, "name": name} for name, path in paths.items()]}},
                threads=1, routes=[{"pool": "main", "leases": leases}])
            for paths in (self.servers | {relayed: self.relay}, self.servers))
        self.far, self.near = lab.client(self.far_proxy), lab.client(self.near_proxy)
        self.near.set_many(dict.fromkeys(KEYS, 1))
        self.key = next(key for key in KEYS if is_primary(self.primary, self.near, key))

    def await_outage(self, server):
        self.far_proxy.await_down(server,
                                  lambda: [self.far.ask(f"delete other{key}") for key in KEYS])


@pytest.fixture
def cut_off(lab):
    rig = Rig(lab, "primary")
    rig.relay.cut()
    rig.await_outage(rig.relay)
    return rig


def test_a_counter_stays_exact_while_proxies_take_turns_on_two_primaries(cut_off):
    for count in range(2, 12):
        client = cut_off.near if count % 2 else cut_off.far
        assert client.ask(f"incr {cut_off.key} 1") == b"%d" % count


@pytest.mark.parametrize("writes, command, reply, result", [
    (["set {} 0 0 1\r\n5"], "incr {} 1", b"6", b"6"),
    (["set {} 0 0 1\r\n5"], "append {} 0 0 1\r\n7", b"STORED", b"57"),
    (["append {} 0 0 1\r\n5"] * 2, "append {} 0 0 1\r\n7", b"STORED", b"1557"),
    (["incr {} 1"] * 3, "incr {} 1", UNAVAILABLE, None),
    (["delete {}"], "incr {} 1", UNAVAILABLE, None),
    (["delete {}"], "append {} 0 0 1\r\n7", UNAVAILABLE, None),
    (["delete {}", "add {} 0 0 1\r\n5"], "decr {} 1", b"4", b"4")],
    ids=["set incr", "set append", "appends", "incrs", "delete incr", "delete append", "add decr"])
def test_nothing_is_built_on_what_the_primary_has_missed(lab, cut_off, writes, command, reply,
                                                         result):
    for write in writes:
        assert not cut_off.far.ask(write.format(cut_off.key)).startswith((b"SERVER", b"NOT"))
    assert cut_off.near.ask(command.format(cut_off.key)) == reply
    assert lab.client(cut_off.servers["follower"]).get(cut_off.key) == result
    assert cut_off.near.get(cut_off.key) == result


def test_an_append_with_leases_is_made_again_too(lab):
    rig = Rig(lab, "primary", leases=True)
    rig.relay.cut()
    rig.await_outage(rig.relay)
    assert rig.far.set(rig.key, b"5") == rig.near.store("append", rig.key, b"7") == b"STORED"
    assert rig.near.get(rig.key) == b"57"


@pytest.mark.parametrize("command, sent_as, reply, result", [
    ("incr {} 10", "ma", b"VA 2 ", b"12"), ("append {} 0 0 1\r\n5", "ms", b"HD c", b"16")],
    ids=["incr", "append"])
def test_a_returning_primary_overwrites_no_write_on_its_way(lab, command, sent_as, reply, result):
    rig = Rig(lab, "follower", timeout="20s")
    rig.primary.kill()
    rig.await_outage(rig.primary)
    request = rig.relay.hold_request(f"{sent_as} {rig.key} ".encode())
    rig.far.send(command.format(rig.key) + "\r\n")
    request.await_catch()
    rig.primary.start()
    rig.near_proxy.await_up(rig.primary)
    # It would give the primary the value from before that write.
    wait_for(lambda: is_primary(rig.primary, rig.near, rig.key), "the primary to be used")
    answer = rig.relay.hold_reply(reply)
    request.release()
    answer.await_catch()
    assert rig.near.ask(f"incr {rig.key} 1") == result
    answer.release()
    rig.far.line()
    assert [client.get(rig.key) for client in (rig.far, rig.near)] == [result, result]


def test_no_write_builds_on_a_follower_that_is_owed_a_delete(lab):
    rig = Rig(lab, "follower")
    wait_for(lambda: rig.near_proxy.stats()["uptime"] > 4, "the replicas to be well known")
    rig.near.ask(f"delete {rig.key}")  # which leaves an older tombstone
    rig.near.set(rig.key, b"1")
    rig.relay.cut()
    assert rig.far.ask(f"delete {rig.key}") == b"DELETED"
    assert rig.near.store("replace", rig.key, b"2") == b"NOT_STORED"


def test_a_delete_stops_counting_as_a_bypass_once_it_has_been_replayed(lab):
    primary, follower = relays = [lab.relay(server) for server in lab.memcacheds(2)]
    proxy = lab.replicated(relays)
    client, direct = lab.client(proxy), lab.client(follower)
    client.set_many(dict.fromkeys(KEYS, 1))
    primary.cut()
    for key in KEYS:
        assert client.ask(f"delete {key}") == b"DELETED"
    counts = re.findall(r"ma (carpool:bypassing:\w+)", b"".join(follower.requests).decode())
    assert set(map(int, direct.get_many(counts).values())) == {1}
    primary.mend()
    wait_for(lambda: set(map(int, direct.get_many(counts).values())) == {0}, "the replay")
