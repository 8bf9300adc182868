"""Keys reach the servers that mcrouter would choose, and no old value comes back."""

import struct
import subprocess
import zlib

import pytest

from tests.harness.client import store_line
from tests.mcrouter.stand_in import config, start
from tools.lab.wire import Port, wait_for

KEYS = [str(number) for number in range(1000)]


def held(lab, servers, keys):
    return [set(lab.client(server).get_many(keys)) for server in servers]


@pytest.mark.parametrize("pool,route,counts", [
    ({}, "PoolRoute|A", [307, 342, 351]),
    ({}, "HashRoute|Pool|A", [307, 342, 351]),
    ({"weights": [1, 1, 0.7]}, "PoolRoute|A", [341, 371, 288]),
    ({}, {"type": "HashRoute", "children": "Pool|A", "hash_func": "WeightedCh3",
          "weights": [1, 1, 0.7]}, [341, 371, 288]),
])
def test_placement_ignores_the_routing_prefix_and_the_tail(lab, pool, route, counts):
    servers = lab.memcacheds(3)
    client = lab.client(start(lab, config(route, {"A": {"servers": servers, **pool}})))
    client.set_many({f"/././{key}|#|tail": key for key in KEYS})
    tailed = [key + "|#|tail" for key in KEYS]
    assert [len(keys) for keys in held(lab, servers, tailed)] == counts
    assert len(client.get_many(tailed)) == 1000
    assert client.get_many(["/././7|#|tail"]) == {"/././7|#|tail": b"7"}


def test_a_salt_is_appended_and_a_kept_prefix_is_not_hashed(lab):
    servers = lab.memcacheds(3)
    client = lab.client(start(lab, config(
        {"type": "PoolRoute", "pool": "A", "hash": {"hash_func": "Crc32", "salt": "${pepper}"}},
        {"base": {"servers": servers}, "A": {"inherit": "base", "keep_routing_prefix": True}})))
    keys = [f"/././{key}" for key in KEYS[:60]]
    client.set_many(dict.fromkeys(keys, "v"))
    homes = {key: (zlib.crc32(f"{key[5:]}${{pepper}}".encode()) & 0x7fffffff) % 3 for key in keys}
    assert held(lab, servers, keys) == [{key for key in keys if homes[key] == i} for i in range(3)]


def test_routing_prefixes(lab):
    servers = lab.memcacheds(3)
    text = config(pools={name: [server] for name, server in zip("ABC", servers)}, routes=[
        {"aliases": ["/west/a/", "/west/alias/"], "route": "PoolRoute|B"},
        {"aliases": ["/west/fallback/"], "route": "PoolRoute|C"},
        {"aliases": ["/zone/a/"], "route": "PoolRoute|A"}])
    client = lab.client(start(lab, text, "-R", "/zone/a/"))
    for key in ("plain", "/west/a/named", "/west/other/fallen", "/*/a/some", "/*/*/all"):
        assert client.set(key, "1") == b"STORED"
        assert client.get(key) == b"1"
    wait_for(lambda: held(lab, servers, ["plain", "named", "fallen", "some", "all"]) == [
        {"plain", "some", "all"}, {"named", "some", "all"}, {"fallen", "all"}], "the copies")
    assert client.ask("incr /west/a/all 10") == b"11"
    assert client.ask("incr /*/*/all 1") == b"2"
    assert client.get("/*/*/all") == b"2"
    assert client.get("/west/alias/all") == b"12"
    assert client.talk("get absent /img/a/b.png absent\r\n") == b"SERVER_ERROR no route for key\r\n"
    assert client.ask("delete /zone/a/").startswith(b"CLIENT_ERROR")
    lenient = lab.client(start(lab, text, "-R/zone/a/", "--send-invalid-route-to-default"))
    assert lenient.get("/img/a/plain") == b"1"


def test_selectors_take_meta_and_binary_commands_by_their_classic_names(lab):
    client = lab.client(proxy := start(lab, config({
        "type": "OperationSelectorRoute",
        "operation_policies": {"get": "pool", "set": "pool", "add": "NullRoute",
                               "delete": "ErrorRoute|not here"}},
        {"A": [lab.memcached()]}, named_handles={"pool": "PoolRoute|A"})))
    assert client.meta("ms k 1", b"v")[0] == "HD"
    assert client.meta("mg k v")[2] == b"v"
    assert client.meta("ms new 1 ME", b"v")[0] == "NS"
    assert client.ask("md k") == b"SERVER_ERROR not here"
    assert client.ask("gets k") == client.ask("incr k 1") == b"SERVER_ERROR no route for key"
    binary = lab.client(proxy)
    binary.send(struct.pack(">BBHBBHIIQ", 0x80, 0, 1, 0, 0, 0, 1, 0, 0) + b"k")
    assert binary.read(29).endswith(b"v")


def test_a_replica_that_missed_a_write_misses_when_it_is_back(lab):
    servers = lab.memcacheds(2)
    relay = lab.relay(servers[0])
    proxy = start(lab, config({
        "type": "OperationSelectorRoute", "default_policy": "AllFastestRoute|Pool|A",
        "operation_policies": {"get": "MissFailoverRoute|Pool|A"}}, {"A": [relay, servers[1]]}))
    client = lab.client(proxy)
    assert client.set("k", "old") == b"STORED"
    assert client.get("k") == b"old"
    relay.cut()
    wait_for(lambda: client.get("k") and proxy.stats("all")["num_servers_down"], "the outage")
    assert client.set("k", "new") == b"STORED"
    assert client.get("k") == b"new"
    relay.mend()
    wait_for(lambda: proxy.stats("all")["num_servers_up"] == 2, "its return")
    assert lab.client(servers[0]).get("k") is None
    assert client.get("k") == b"new"


def test_a_clients_next_command_does_not_overtake_its_background_write(lab):
    client = lab.client(start(lab, config({
        "type": "OperationSelectorRoute", "default_policy": "PoolRoute|A",
        "operation_policies": {"set": "AllAsyncRoute|PoolRoute|A"}}, {"A": [lab.memcached()]}),
        "--enable-flush-cmd"))
    # A large value takes another connection than the command after it.
    for command in ("delete k", "flush_all") * 5:
        replies = client.talk(store_line("set", "k", "v" * 900_000) + f"{command}\r\n".encode())
        assert replies in (b"NOT_STORED\r\nDELETED\r\n", b"NOT_STORED\r\nOK\r\n")
        assert client.get("k") is None


def test_a_swap_succeeds_whichever_replica_gave_the_token(lab):
    servers = lab.memcacheds(3)
    client = lab.client(start(lab, config({
        "type": "OperationSelectorRoute", "default_policy": "AllSyncRoute|Pool|A",
        "operation_policies": {"gets": "RandomRoute|Pool|A"}}, {"A": servers})))
    assert client.set("k", 0) == b"STORED"
    for number in range(1, 20):
        token = client.gets("k")[1]
        assert client.cas("k", number, token) == b"STORED"
        assert client.cas("k", "stale", token) == b"EXISTS"
    assert [lab.client(server).get("k") for server in servers] == [b"19"] * 3


def test_failing_over_between_two_ways_to_one_server_keeps_its_values(lab):
    server = lab.memcached()
    for pools in ({"A": [server, server]}, {"A": [lab.sharded([server]), lab.sharded([server])]}):
        client = lab.client(start(lab, config("FailoverRoute|Pool|A", pools)))
        assert client.set("k", "v") == b"STORED"
        assert client.get("k") == b"v"
        assert client.ask("delete k") == b"DELETED"


def test_ttls_are_lowered_towards_a_failover_and_set_on_request(lab):
    server = lab.memcached()
    client = lab.client(start(lab, config({"type": "PrefixSelectorRoute", "policies": {
        "f": {"type": "FailoverWithExptimeRoute", "normal": "PoolRoute|dead",
              "failover": "PoolRoute|A", "failover_exptime": 100, "failover_errors": ["tko"]},
        "s": {"type": "ModifyExptimeRoute", "target": "PoolRoute|A", "exptime": 5000}}},
        {"A": [server], "dead": [lab.own(Port())]})))
    for key, ttl, expected in (("f0", 0, 100), ("f1", 900, 100), ("f2", 50, 50), ("s", 50, 5000)):
        assert client.set(key, "v", ttl=ttl) == b"STORED"
        assert expected - 30 <= lab.client(server).ttl(key) <= expected


def test_warm_up_copies_hits_and_a_delete_is_not_undone(lab):
    cold, warm = servers = lab.memcacheds(2)
    client = lab.client(start(lab, config(
        {"type": "WarmUpRoute", "cold": "PoolRoute|C", "warm": "PoolRoute|W", "exptime": 500},
        {"C": [cold], "W": [warm]})))
    lab.client(warm).set_many({"a": "old", "b": "old"})
    assert client.get("a") == b"old"
    assert client.ask("touch a 0") == b"TOUCHED"
    assert client.cas("b", "new", client.gets("b")[1]) == b"STORED"
    assert client.ask("delete a") == b"DELETED"
    assert client.get_many("ab") == {"b": b"new"}
    assert held(lab, servers, "ab") == [{"b"}, set()]


def test_big_values_are_stored_and_read_in_mcrouters_format(lab):
    server = lab.memcached()
    direct = lab.client(server)
    client = lab.client(start(lab, config("PoolRoute|A", {"A": [server]}),
                              "--big-value-split-threshold=4"))
    assert client.set("k", "0123456789", flags=5) == b"STORED"
    _, flags, index = direct.meta("mg k v f")
    version, count, suffix = index.decode().split("-")
    assert (version, count, int(flags["f"])) == ("1", "3", 0x8005)
    assert [direct.get(f"k:{i}:{suffix}") for i in range(3)] == [b"0123", b"4567", b"89"]
    assert client.talk("get k\r\n") == b"VALUE k 32773 10\r\n0123456789\r\nEND\r\n"
    assert client.meta("mg k s")[:2] == ("HD", {"s": "10"})
    long = bytes(range(256)) * 4
    assert client.cas("k", long, client.gets("k")[1]) == b"STORED"
    assert client.meta("mg k v")[2] == long

    direct.set_many({"theirs:0:4000000000": "abc", "theirs:1:4000000000": "d"})
    for index, value in (("1-2-4000000000", b"abcd"), ("1-3-4000000000", None),
                         ("1-4000000000-1", None), ("2-2-4000000000", None), ("1-0-1", None)):
        direct.set("theirs", index, flags=0x8000)
        assert client.get("theirs") == value
    assert client.store("add", "theirs", "anew") == b"STORED"
    assert client.set("short", "a") == client.store("append", "short", "0123456789") == b"STORED"
    assert client.get("short") == b"a0123456789"
    assert client.set("k" * 250, "old") == b"STORED"
    assert client.set("k" * 250, "too long").startswith(b"SERVER_ERROR key too long")
    assert client.get("k" * 250) is None


def test_a_shadow_gets_its_part_of_the_keys_and_a_hung_one_delays_nothing(lab):
    *servers, shadow = lab.memcacheds(3)
    proxy = start(lab, config({"type": "PoolRoute", "pool": "A", "shadows": [
        {"target": "PoolRoute|S", "index_range": [0, 1], "key_fraction_range": [0, 0.5]}]},
        {"A": servers, "S": [shadow]}), "--server-timeout=3600000")
    client = lab.client(proxy)
    client.set_many(dict.fromkeys(KEYS, "v"))
    wait_for(lambda: proxy.stats()["curr_requests"] <= 1, "the copies")
    first, copied = held(lab, [servers[0], shadow], KEYS)
    assert copied < first and 0.4 < len(copied) / len(first) < 0.6
    lab.client(shadow).set(min(copied), "other")
    assert len(client.get_many(KEYS)) == 1000
    wait_for(lambda: proxy.stats()["curr_requests"] <= 1, "the copies")
    stats = proxy.stats()
    assert (stats["shadow_requests"], stats["shadow_mismatches"]) == (2 * len(copied), 1)
    shadow.freeze()
    for _ in range(20):
        client.set_many(dict.fromkeys(KEYS, "new"))
    assert set(client.get_many(KEYS).values()) == {b"new"}
    assert proxy.stats()["shadow_errors"] > 0
    shadow.thaw()


def test_past_a_rate_nothing_is_stored_or_found_and_a_delete_fails_aloud(lab):
    rates = {f"{group}_{key}": value for group in ("gets", "sets", "deletes")
             for key, value in (("rate", 0.001), ("burst", 1))}
    client = lab.client(start(lab, config({"type": "PoolRoute", "pool": "A", "rates": rates},
                                          {"A": [lab.memcached()]})))
    assert [client.set("k", "v"), client.set("k", "w")] == [b"STORED", b"NOT_STORED"]
    assert [client.get("k"), client.get("k")] == [b"v", None]
    assert [client.ask("delete k"), client.ask("delete k")] == [
        b"DELETED", b"SERVER_ERROR rate limit exceeded"]


def test_tls_is_by_server_and_by_port(lab):
    pem = lab.folder / "both.pem"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-noenc", "-subj", "/CN=cache", "-addext",
                    "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem],
                   check=True, capture_output=True)
    pems = [f"--pem-{part}-path={pem}" for part in ("cert", "key", "ca")]
    far, near = servers = lab.memcacheds(2)
    secure = lab.own(Port())
    inner = start(lab, config("PoolRoute|A", {"A": [far]}), f"--ssl-port={secure.number}", *pems)
    assert lab.client(inner).set("plain", "v") == b"STORED"
    client = lab.client(start(
        lab, config("PoolRoute|A", {"A": [f"{secure.address}:ascii:ssl", near]}), *pems))
    client.set_many(dict.fromkeys(KEYS, "v"))
    assert len(client.get_many(KEYS)) == 1000
    assert min(map(len, held(lab, servers, KEYS))) > 400
