"""With auto_eject a key has several homes, and nothing old comes back from any."""

import hashlib
import signal
import time

import pytest

from tests.harness.client import ServerError, store_line
from tools.lab.wire import wait_for

KEYS = [f"key{i}" for i in range(200)]


def md5(key):
    return int.from_bytes(hashlib.md5(key.encode()).digest()[:4], "little")


class Pool:
    """By modula, under which an ejection moves the keys of healthy servers too."""

    def __init__(self, lab, *flags, **settings):
        self.servers = lab.memcacheds(4)
        self.relays = [lab.relay(server) for server in self.servers]
        self.direct = [lab.client(server) for server in self.servers]
        self.proxy = lab.configured({"main": {
            "servers": [f"{relay.address} n{i}" for i, relay in enumerate(self.relays)],
            "distribution": "modula", "hash": "md5", "auto_eject": True, "eject_ttl": "1000s",
            **settings}}, *flags)
        # Connections are dealt round, so these are on different reactors as a rule.
        self.client, self.other = lab.client(self.proxy), lab.client(self.proxy)
        self.write(b"old")
        self.homes = [set(direct.get_many(KEYS)) for direct in self.direct]

    def write(self, value, client=None):
        (client or self.client).set_many(dict.fromkeys(KEYS, value))

    def read(self):
        return set(self.client.get_many(KEYS).values())

    def _touch_all(self):
        try:
            self.read()
        except ServerError:
            pass

    def cut(self, index):
        self.relays[index].cut()
        self.proxy.await_down(self.relays[index], self._touch_all)
        self._await_both_reactors(index, up=False)

    def mend(self, index):
        self.relays[index].mend()
        self._await_both_reactors(index, up=True)

    def _await_both_reactors(self, index, up):
        line = f"{self.relays[index].address}:up {up:d}".encode()
        for client in [self.client, self.other]:
            wait_for(lambda: line in client.talk("stats servers\r\n"), line)


@pytest.fixture
def pool(lab):
    return Pool(lab)


def test_while_a_server_is_out_every_key_can_be_stored(pool):
    pool.cut(0)
    pool.write(b"new")
    assert pool.other.get_many(KEYS) == dict.fromkeys(KEYS, b"new")


def test_only_a_value_away_from_home_has_its_ttl_capped(pool):
    pool.cut(0)
    pool.write(b"new")
    for home, direct in zip(pool.homes[1:], pool.direct[1:]):
        held = set(direct.get_many(KEYS))
        assert held & home and held - home
        assert all(direct.ttl(key) == -1 for key in held & home)
        assert all(500 < direct.ttl(key) <= 1000 for key in held - home)


def test_what_was_written_elsewhere_is_gone_from_home(pool):
    kept, *changed = sorted(pool.homes[0])
    pool.cut(0)
    for i, key in enumerate(sorted(set(KEYS) - {kept})):
        assert pool.client.ask(f"delete {key}") if i % 2 else pool.client.set(key, b"new")
    pool.mend(0)
    assert [key for key, value in pool.other.get_many(KEYS).items() if value == b"old"] == [kept]
    assert pool.direct[0].get_many(changed) == {}


def test_a_second_ejection_finds_nothing_old(pool):
    pool.cut(0)
    pool.write(b"first ejection")
    pool.mend(0)
    pool.write(b"between", pool.other)
    pool.cut(0)
    assert pool.read() == {b"between"}


def test_nothing_old_comes_back_as_ejections_overlap(pool):
    steps = [(pool.cut, 0), (pool.cut, 1), (pool.mend, 1), (pool.cut, 2), (pool.mend, 0),
             (pool.cut, 0), (pool.mend, 2), (pool.mend, 0), (pool.cut, 2)]
    latest = b"old"
    for number, (step, index) in enumerate(steps):
        step(index)
        assert pool.read() == {latest}, number
        latest = b"%d" % number
        pool.write(latest, pool.other if number % 2 else pool.client)


def test_a_write_that_an_ejection_overtakes_still_clears_the_stand_in(pool):
    # Of four servers its hash picks the second, and of the last three their last.
    key = next(key for key in KEYS if md5(key) % 4 == 1 and md5(key) % 3 == 2)
    hold = pool.relays[1].hold_request(b"slow")
    pool.client.send(store_line("set", key, "slow"))
    hold.await_catch()
    pool.relays[0].cut()
    wait_for(lambda: pool.other.ask(f"get {min(pool.homes[0])}") == b"END", "the ejection")
    pool.direct[3].set(key, b"raced")
    assert pool.other.get(key) == b"raced"
    hold.release()
    assert pool.client.line() == b"STORED"
    assert pool.other.get(key) is None


def test_a_reload_does_not_forget_an_ejection(pool):
    pool.cut(0)
    pool.write(b"first ejection")
    pool.mend(0)
    pool.proxy.process.send_signal(signal.SIGHUP)
    pool.proxy.await_log("the new configuration is in force")
    pool.write(b"between")
    pool.cut(0)
    assert pool.read() == {b"between"}


def test_a_flush_reaches_the_ejected_server_too(pool):
    pool.cut(0)
    assert pool.client.ask("flush_all") == b"OK"
    pool.mend(0)
    assert pool.read() == set()


def test_past_the_bound_the_ejected_server_is_flushed(lab):
    pool = Pool(lab, "--max_owed_keys=1")
    pool.cut(0)
    pool.write(b"new")
    pool.mend(0)
    assert pool.read() == {b"new"}


def test_a_cas_value_does_not_pass_on_a_stand_in(pool):
    key = min(pool.homes[0])
    token = pool.client.gets(key)[1]
    pool.cut(0)
    pool.client.set(key, b"new")
    [stand_in] = [direct for direct in pool.direct[1:] if direct.get(key)]
    raw_token = pool.direct[0].gets(key)[1]
    assert token != raw_token
    # Not even if the stand-in had handed out the same value as the key's home.
    assert token ^ raw_token != pool.client.gets(key)[1] ^ stand_in.gets(key)[1]
    assert pool.client.cas(key, b"v", token) == b"EXISTS"


def test_a_server_stays_out_for_eject_for_and_then_returns(lab):
    pool = Pool(lab, eject_for="500ms")
    key = min(pool.homes[0])
    before = time.monotonic()
    pool.cut(0)
    pool.mend(0)
    wait_for(lambda: pool.client.set(key, b"back") and pool.direct[0].get(key) == b"back",
             "the key to come home")
    assert time.monotonic() - before >= 0.5


def test_with_every_server_out_requests_fail_until_one_returns(pool):
    for index in range(4):
        pool.cut(index)
    assert pool.client.set("key0", b"v").startswith(b"SERVER_ERROR")
    pool.mend(2)
    pool.write(b"new")
    assert pool.direct[2].get_many(KEYS) == dict.fromkeys(KEYS, b"new")
