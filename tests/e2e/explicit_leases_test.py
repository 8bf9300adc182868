"""Clients that carry their own tokens: the meta protocol's, and mcrouter's."""

import pytest

from tests.harness.pools import POOLS

EVERY_POOL = pytest.mark.parametrize("kind", POOLS)


def start(lab, kind, leases):
    servers = lab.memcacheds(3)
    proxy = lab.configured(POOLS[kind](*servers), routes=[{"pool": "main", "leases": leases}])
    return proxy, [lab.client(server) for server in servers]


def holders(servers, key, value):
    return [server for server in servers if server.get(key) == value]


def lease_get(client, key):
    """The token of a miss."""
    head, token, tail = client.talk(f"lease-get {key}\r\n").split(b" ", 3)[1:]
    assert (head, tail) == (key.encode(), b"0 0\r\n\r\nEND\r\n")
    return int(token)


def lease_set(client, key, token, value):
    return client.ask(f"lease-set {key} {token} 5 0 {len(value)}\r\n{value}")


@EVERY_POOL
@pytest.mark.parametrize("leases", [False, True])
def test_meta_leases_are_granted_once_and_filled_where_they_were_granted(lab, kind, leases):
    proxy, servers = start(lab, kind, leases)
    holder, other = lab.client(proxy), lab.client(proxy)
    for key in map("k{}".format, range(10)):
        _, won, _ = holder.meta(f"mg {key} v c N100")
        _, lost, _ = other.meta(f"mg {key} v c N100")
        assert "W" in won and "Z" in lost
        [granter] = holders(servers, key, b"")
        assert other.meta(f"ms {key} 1 C{won['c']}", b"v")[0] == "HD"
        assert granter.get(key) == other.meta(f"mg {key} v c N100")[2] == b"v"

    _, won, _ = holder.meta("mg voided v c N100")
    other.ask("delete voided")
    assert holder.meta(f"ms voided 3 C{won['c']}", b"old")[0] == "NF"
    assert holders(servers, "voided", b"old") == []


@pytest.mark.parametrize("read, fill", [("get {}", "set {} 0 0 1\r\nv"),
                                        ("mg {} v N100", "ms {} 1\r\nv")])
def test_in_a_cache_aside_pool_any_replica_grants_and_gets_the_fill(lab, read, fill):
    proxy, servers = start(lab, "cache_aside", True)
    client, granters = lab.client(proxy), set()
    while len(granters) < 3:
        client.ask("delete k")
        client.talk(read.format("k") + "\r\n")
        [granter] = holders(servers, "k", b"")
        client.ask(fill.format("k"))
        assert holders(servers, "k", b"v") == [granter]
        granters.add(granter)


def test_with_writes_to_all_only_the_first_live_replica_grants(lab):
    servers = lab.memcacheds(3)
    proxy = lab.replicated(servers, "--leases")
    client, direct = lab.client(proxy), {lab.client(server): server for server in servers}
    for _ in range(2):
        granters = []
        for server in list(direct) * 7:
            client.ask("delete k")
            assert client.get("k") is None
            assert client.set("k", b"v") == b"STORED"
            assert len(holders(direct, "k", b"v")) == len(direct)

            client.ask("delete k")
            assert client.get("k") is None
            server.ask("delete k")
            if client.set("k", b"v") == b"NOT_STORED":
                granters.append(server)
        first = granters[0]
        assert granters == [first] * 7
        direct.pop(first).kill()


def test_the_gutter_grants_leases_that_the_returning_shard_does_not_honour(lab):
    shard, gutter = lab.memcacheds(2)
    relay = lab.relay(shard)
    proxy = lab.configured({"main": {"servers": relay, "gutter": "spare"},
                            "spare": {"servers": gutter}}, "--leases")
    client = lab.client(proxy)
    relay.cut()
    proxy.await_down(relay, lambda: client.get("other"))
    assert client.get("a") is client.get("b") is None
    assert proxy.stats("servers")[f"{relay.address}:owed_keys"] == 0
    assert client.set("a", b"v") == b"STORED"
    relay.mend()
    proxy.await_up(relay)
    assert client.set("b", b"v") == b"NOT_STORED"


@EVERY_POOL
def test_mcrouters_commands(lab, kind):
    proxy, _ = start(lab, kind, True)
    holder, other = lab.client(proxy), lab.client(proxy)
    token = lease_get(holder, "k")
    assert token > 1 and lease_get(other, "k") == 1
    assert lease_set(other, "k", 1, "hot") == b"NOT_STORED"
    assert lease_set(other, "k", token, "row") == b"STORED"
    assert holder.talk("lease-get k k\r\n") == b"VALUE k 5 3\r\nrow\r\n" * 2 + b"END\r\n"

    token = lease_get(holder, "voided")
    other.ask("delete voided")
    assert lease_set(holder, "voided", token, "old") == b"NOT_STORED"


def test_mcrouters_commands_are_refused_on_a_route_without_leases(lab):
    client = lab.client(lab.sharded([lab.memcached()]))
    refusal = b"SERVER_ERROR leases are off for this key"
    assert client.ask("lease-get k") == lease_set(client, "k", 2, "v") == refusal
    assert client.get("k") is None
