"""A healthy fleet: what is copied, and that nothing else is."""

import base64
import random
import struct
import threading
import time

import pytest

from tests.harness.client import store_line
from tests.replicator.fleet import await_silence, numbered
from tools.lab.wire import wait_for

DAY = 24 * 3600

ODD_KEYS = [b"100%", b"%41", b"%%2", b"a+b=c&d", "ключ-鍵".encode(), b"tab\there", b"\x01\x7f\xff",
            b"key=x", b"END", b"%" * 250]
BINARY_KEYS = [b"with space", b"line\r\nbreak", b"\0", b"\x80\x81", bytes(range(186))]


def store_odd_keys(client, value):
    for key in ODD_KEYS:
        assert client.set(key, value + key) == b"STORED"
    for key in BINARY_KEYS:
        line = b"ms %s %d b" % (base64.b64encode(key), len(value + key))
        assert client.meta(line, value + key)[0] == "HD"


def await_odd_keys(client, value):
    for key in ODD_KEYS:
        wait_for(lambda: client.meta(b"mg %s v" % key)[2] == value + key, f"{key}")
    for key in BINARY_KEYS:
        spelt = base64.b64encode(key)
        expected = "VA", {"k": spelt.decode(), "b": ""}, value + key
        wait_for(lambda: client.meta(b"mg %s b k v" % spelt) == expected, f"{key}")


def test_every_node_gets_every_write_with_its_flags_and_then_all_is_silent(fleet):
    nodes = fleet.running(3)
    flags = {"a": 0, "b": 1, "c": 2**32 - 1}
    for node, key in zip(nodes, flags):
        node.client.set(key, key, flags=flags[key], ttl=500)
    for node in nodes:
        node.await_values({key: key.encode() for key in flags})
        for key in flags:
            assert node.client.meta(f"mg {key} f")[1] == {"f": str(flags[key])}
            assert 460 < node.client.ttl(key) <= 500

    for node in nodes:
        node.await_metric("lag_seconds_count", 2)
    # Longer than any of its timers.
    await_silence(nodes, tenths_of_a_second=15)
    for node in nodes:
        metrics = node.sidecar.metrics()
        assert (metrics["changes_total"], metrics["copied_total"]) == (1, 2)
        assert (metrics["peers"], metrics["lag_seconds_count"]) == (2, 2)
        assert [value for name, value in metrics.items() if name.startswith("queue_k")] == [0, 0]
        # No probe, pass or checkpoint is left, here or as a copy.
        assert node.keys() == {b"a", b"b", b"c"}
        node.sidecar.await_log(f"{node.address} is this node")
        assert node.sidecar.log().count(f"{node.address} is this node") == 1
        node.sidecar.await_log("lets it see")
        assert node.sidecar.log().count("lets it see") == 1


def test_every_kind_of_store_is_followed(fleet):
    a, b = fleet.running(2)
    big = random.randbytes(900_000)
    steps = [("add", b"1", b"1"), ("append", b"2", b"12"), ("prepend", b"0", b"012"),
             ("replace", b"", b""), ("set", big, big), ("set", b"\r\nEND\r\n", b"\r\nEND\r\n")]
    for command, argument, result in steps:
        assert a.client.store(command, "k", argument) == b"STORED"
        b.await_values({"k": result})
    assert b.client.cas("k", b"swapped", b.client.gets("k")[1]) == b"STORED"
    a.await_values({"k": b"swapped"})

    a.client.set("k", b"swapped", ttl=700)
    wait_for(lambda: b.client.ttl("k") > 0, "the new TTL of an unchanged value")
    a.client.set("k", b"gone", ttl=-1)
    b.await_values({"k": None})


def test_a_set_that_is_refused_removes_the_old_value_everywhere(fleet):
    a, b = fleet.running(2)
    a.client.set("k", b"old")
    b.await_values({"k": b"old"})
    assert a.client.set("k", bytes(2 << 20)).startswith(b"SERVER_ERROR")
    b.await_values({"k": None})


def test_odd_keys_survive_the_bootstrap_and_the_watcher(fleet):
    nodes = fleet.nodes(3)
    store_odd_keys(nodes[0].client, b"before")
    fleet.start(nodes)
    for node in nodes:
        await_odd_keys(node.client, b"before")
    store_odd_keys(nodes[1].client, b"after")
    for node in nodes:
        await_odd_keys(node.client, b"after")
        wait_for(lambda: node.keys() == {*ODD_KEYS, *BINARY_KEYS}, "no other key")


def test_a_key_that_only_the_binary_protocol_can_spell_is_counted_and_stops_nothing(fleet, lab):
    a, b = fleet.running(2)
    key = b" " * 250
    binary = lab.client(a.memcached)
    binary.send(struct.pack(">BBHBBHIIQ8x", 0x80, 1, len(key), 8, 0, 0, 8 + len(key), 0, 0) + key)
    assert binary.read(24)[6:8] == b"\0\0"
    a.client.set("k", b"v")
    b.await_values({"k": b"v"})
    wait_for(lambda: a.metric('skipped_total{reason="unspellable_key"}'), "the count")


@pytest.mark.parametrize("source_has_replicator", [True, False])
def test_a_bootstrap_keeps_flags_and_ttls_and_local_writes(fleet, source_has_replicator):
    source, joiner = fleet.nodes(2)
    values = numbered("k", 5000) | numbered("big", 8, bytes(700_000))
    source.client.set_many(values)
    source.client.set("hour", b"v", flags=2**31 + 1, ttl=3600)
    source.client.set("season", b"v", ttl=int(time.time()) + 90 * DAY)
    source.client.set("both", b"older")
    source.client.meta("mg lease N60")
    if source_has_replicator:
        source.replicate()
    joiner.client.set("both", b"newer")
    joiner.replicate()

    joiner.sidecar.await_log("bootstrap done: 5010 items copied")
    assert joiner.client.get_many([*values, "both", "lease"]) == values | {"both": b"newer"}
    assert joiner.client.ttl("k1") == -1
    assert 3500 < joiner.client.ttl("hour") <= 3600
    assert abs(joiner.client.ttl("season") - 90 * DAY) < 100
    assert joiner.client.meta("mg hour f")[1] == {"f": str(2**31 + 1)}
    assert ("straight from the memcached" in joiner.sidecar.log()) != source_has_replicator


def test_a_node_joins_and_leaves_by_dns(fleet):
    a, b = fleet.running(2)
    old = numbered("old", 300)
    a.client.set_many(old)
    b.await_values(old)
    # What B holds as copies must reach the newcomer too.
    a.sidecar.stop()
    a.memcached.kill()

    c = fleet.node()
    c.client.set("brought", b"v")
    # It keeps these addresses once the name is gone, and so never copies from a later node.
    c.name = "first.test"
    fleet.dns.publish({name: [b.host, c.host] for name in ("cache.test", c.name)})
    c.replicate()
    c.await_values(old)
    b.await_values({"brought": b"v"})
    b.sidecar.await_log(f"peer {a.address} has left")
    b.client.set("joined", b"v")
    c.await_values({"joined": b"v"})

    d = fleet.node()
    fleet.publish([b, d])
    d.replicate()
    b.sidecar.await_log(f"peer {c.address} has left")
    b.await_peers(1)
    b.client.set("left", b"v")
    d.await_values({"left": b"v"})
    assert c.client.get("left") is None

    fleet.dns.publish({})
    b.sidecar.await_log("cannot resolve cache.test")
    b.client.set("unlisted", b"v")
    d.await_values({"unlisted": b"v"})


@pytest.mark.parametrize("versions", [50000, 1000])
def test_writers_that_race_on_every_node_end_in_one_value(fleet, lab, versions):
    nodes = fleet.start(fleet.nodes(3, "-t", "2"), f"--max_versions={versions}")
    keys = [f"hot{number}" for number in range(20)]
    cold = [f"cold{number}" for number in range(3000)]

    def write(client, name):
        draw = random.Random(name)
        for turn in range(150):
            chosen = draw.sample(keys, 5) + draw.sample(cold, 15)
            client.talk(b"".join(store_line("set", key, f"{name}-{turn}") for key in chosen))

    writers = [threading.Thread(target=write, args=[lab.client(node.memcached), number])
               for number, node in enumerate(nodes * 2)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()

    def agreed():
        first, *others = (node.client.get_many(keys + cold) for node in nodes)
        return others == [first, first] and first
    await_silence(nodes)
    assert wait_for(agreed, "one value for each key").keys() >= set(keys)


def test_the_last_of_writes_that_hop_between_nodes_wins(fleet):
    nodes = fleet.running(3)
    expected = {}
    for number in range(200):
        for step in range(4):
            expected[f"k{number}"] = b"step%d" % step
            nodes[(number + step) % 3].client.set(f"k{number}", expected[f"k{number}"])
    for node in nodes:
        node.await_values(expected)
