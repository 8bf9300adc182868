"""Routes that are written out, and routes as each other's children."""

import json
import subprocess

import pytest

from tests.harness.lab import CARPOOL


def written(lab, pools, route, *flags):
    return lab.configured({name: {"servers": [it]} for name, it in pools.items()}, *flags,
                          routes=[route])


def test_failover_never_brings_back_an_old_value(lab):
    first, second = lab.memcacheds(2)
    relay = lab.relay(first)
    proxy = written(lab, {"a": relay, "b": second}, {"type": "failover", "children": ["a", "b"]})
    client = lab.client(proxy)
    assert client.set("k", b"one") == b"STORED" and lab.client(second).get("k") is None

    relay.cut()
    proxy.await_down(relay, lambda: client.get("k"))
    assert client.set("k", b"two") == b"STORED" and client.get("k") == b"two"
    relay.mend()
    proxy.await_up(relay)
    assert client.get("k") is None

    assert client.set("k", b"three") == b"STORED"
    first.kill()
    assert client.get("k") is None and proxy.stats()["failovers"] > 0


def test_a_replica_has_a_gutter_and_another_is_being_warmed(lab):
    shard, spare, cold, warm = lab.memcacheds(4)
    proxy = lab.configured({"main": {"replicas": ["east", "west"]},
                            "east": {"servers": [shard], "gutter": "spare"},
                            "west": {"servers": [cold], "warm_from": "old"},
                            "spare": {"servers": [spare]}, "old": {"servers": [warm]}})
    client = lab.client(proxy)
    shard.kill()
    proxy.await_down(shard, lambda: client.set("probe", b"v"))
    assert client.set("k", b"v") == b"STORED"
    assert [lab.client(it).get("k") for it in (spare, cold, warm)] == [b"v"] * 3
    assert client.ask("flush_all") == b"OK"
    assert [lab.client(it).get("k") for it in (spare, cold, warm)] == [None] * 3


def test_a_deep_graph_serves_and_explains_itself(lab):
    pools = {f"p{i}": server for i, server in enumerate(lab.memcacheds(13))}
    route = "p0"
    for name in list(pools)[1:]:
        route = {"type": "warm_up", "children": [route, name]}
    lab.client(pools["p12"]).set("k", b"v")
    proxy = written(lab, pools, route, "--admin=127.0.0.1:0")
    assert lab.client(proxy).get("k") == b"v" == lab.client(pools["p0"]).get("k")
    text = proxy.http("/route?key=k")[1]
    assert all(f"server {server.address} (up)" in text for server in pools.values())
    assert 'carpool_warm_up_copies_total{pool="warm_up"}' in proxy.http("/metrics")[1]


CHAIN = {f"p{i}": {"type": "failover", "children": [f"p{i + 1}", "b"]} for i in range(30)}


@pytest.mark.parametrize("pools, route, message", [
    ({}, {"type": "failovr", "children": ["a", "b"]}, "'failovr' is not one of"),
    ({}, {"type": "failover"}, "'children' is missing"),
    ({}, {"type": "failover", "children": ["a"]}, "this route takes 2 or more"),
    ({}, {"type": "failover", "children": ["a", "a"]}, "a is listed twice"),
    ({}, {"type": "failover", "children": ["a", "c"]}, "there is no pool 'c'"),
    ({}, {"type": "gutter", "children": ["a", "b"], "tll": 5}, "did you mean 'ttl'"),
    ({"x": {"type": "failover", "children": ["a", "x"]}}, {"pool": "x"}, "a cycle: x -> x"),
    ({**CHAIN, "p30": {"servers": "h3"}}, {"pool": "p0"}, "more than 24 deep"),
    ({"x": {"type": "failover", "children": ["a", "b"]}, "y": {"replicas": ["x", "h3:1"]}},
     {"pool": "a", "broadcast": "y"}, "only its own proxies know where a delete must go"),
])
def test_a_wrong_graph_is_refused_with_its_line_and_reason(lab, pools, route, message):
    path = lab.folder / "graph.yaml"
    path.write_text(json.dumps({"pools": {"a": {"servers": "h1"}, "b": {"servers": "h2"}, **pools},
                                "routes": [route]}))
    result = subprocess.run([CARPOOL, f"--config={path}", "--check"], capture_output=True,
                            text=True)
    assert result.returncode == 1 and f"{path}:1: " in result.stderr and message in result.stderr
