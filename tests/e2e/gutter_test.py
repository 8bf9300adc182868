"""A dead shard's keys go to the gutter, briefly, and nothing old comes back from either."""

import time

import pytest


class Pool:
    def __init__(self, lab, **settings):
        self.shard, self.neighbour, self.gutter = lab.memcacheds(3)
        self.relay = lab.relay(self.shard)
        self.proxy = lab.configured(
            {"main": {"servers": [self.relay, self.neighbour], "gutter": "spare",
                      "gutter_ttl": "100s"}, "spare": {"servers": self.gutter}}, **settings)
        self.keys = lab.keys_on(self.proxy, self.shard, 5)
        self.client = lab.client(self.proxy)

    def cut(self):
        self.relay.cut()
        self.proxy.await_down(self.relay, lambda: self.client.get(self.keys[-1]))

    def mend(self):
        self.relay.mend()
        self.proxy.await_up(self.relay)


@pytest.fixture
def pool(lab):
    return Pool(lab)


def test_no_request_fails_when_a_shard_dies(lab, pool):
    key = pool.keys[0]
    pool.relay.cut()
    assert pool.client.get(key) is None
    assert pool.client.set(key, b"new") == b"STORED"
    assert pool.client.get(key) == lab.client(pool.gutter).get(key) == b"new"
    assert lab.client(pool.neighbour).get(key) is None


def test_every_way_to_set_a_ttl_is_capped(lab, pool):
    key, client, gutter = pool.keys[0], pool.client, lab.client(pool.gutter)
    pool.cut()
    far = int(time.time()) + 100_000
    for command in ["set {} 0 0 1\r\n1", "set {} 0 5000 1\r\n1", f"set {{}} 0 {far} 1\r\n1",
                    "touch {} 0", "gat 5000 {}", "mg {} T0", "ms {} 1\r\n1", "ma {} T5000",
                    "md {0}\r\nma {0} N0", "md {0}\r\nmg {0} N5000"]:
        client.talk(command.format(key) + "\r\n")
        assert 50 < gutter.ttl(key) <= 100, command
    client.set(key, b"v", ttl=40)
    assert 0 < gutter.ttl(key) <= 40


def test_what_was_written_to_the_gutter_is_gone_from_the_returning_shard(pool):
    changed, deleted, kept = pool.keys[:3]
    pool.cut()
    pool.client.set(changed, b"new")
    pool.client.ask(f"delete {deleted}")
    pool.mend()
    assert pool.client.get_many([changed, deleted, kept]) == {kept: b"old"}


def test_a_second_outage_finds_nothing_old_in_the_gutter(pool):
    key = pool.keys[0]
    pool.cut()
    pool.client.set(key, b"first outage")
    pool.mend()
    pool.client.set(key, b"between")
    pool.cut()
    assert pool.client.get(key) is None


def test_a_shards_cas_value_does_not_pass_in_the_gutter(lab, pool):
    key = pool.keys[0]
    token = pool.client.gets(key)[1]
    raw_token = lab.client(pool.shard).gets(key)[1]
    pool.cut()
    gutter = lab.client(pool.gutter)
    while pool.client.set(key, b"other") and gutter.gets(key)[1] < raw_token:
        pass
    assert gutter.gets(key)[1] == raw_token
    assert pool.client.cas(key, b"v", token) == b"EXISTS"


def test_past_the_bound_the_shard_is_flushed(lab):
    pool = Pool(lab, max_owed_keys=1)
    pool.cut()
    pool.client.set_many(dict.fromkeys(pool.keys[:3], b"new"))
    pool.mend()
    assert pool.client.get_many(pool.keys) == {}
