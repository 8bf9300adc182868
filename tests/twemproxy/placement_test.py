"""carpool finds every key where the real twemproxy, or libmemcached, has put it."""

import random

import pylibmc
import pytest

from tests.harness.client import ServerError, store_line
from tests.twemproxy.nutcracker import TwemproxyFile, on_the_default_port
from tools.lab import wire

HASHES = ["one_at_a_time", "md5", "crc16", "crc32", "crc32a", "fnv1_64", "fnv1a_64", "fnv1_32",
          "fnv1a_32", "hsieh", "murmur", "jenkins"]


def make_keys(count):
    """Of every length, with bytes above 127, and with tags that are empty, open or nested."""
    draw = random.Random(1)
    keys = {"k" * length for length in range(1, 251)}
    while len(keys) < count:
        keys.add("".join(draw.choices("abcdefgXYZ0123:{}{}$$éßж語", k=draw.randint(1, 30))))
    return sorted(keys)


KEYS = make_keys(1500)


def store(client, value):
    client.send(b"".join(store_line("set", key, value) for key in KEYS))
    assert [client.line() for _ in KEYS] == [b"STORED"] * len(KEYS)


def misplaced(client, value):
    """A key has `value` on one server only, so a reader that finds it has picked that server."""
    found = client.get_many(KEYS)
    return [key for key in KEYS if found.get(key) != value.encode()]


def holders(lab, servers, value):
    return sum(value.encode() in lab.client(server).get_many(KEYS).values() for server in servers)


def test_every_hash_and_distribution_agrees_with_twemproxy_also_after_conversion(lab):
    servers = [*lab.memcacheds(3), on_the_default_port(lab),
               lab.memcached(path=f"{lab.folder}/m.sock")]
    named = [f"{server.address}:{weight} {name}" for server, weight, name in
             zip(servers, [3, 1, 7, 2, 4], ["zz", "aaa", "b", "10.0.0.1:11211", "Y"])]
    unnamed = [f"{server.address}:{weight}" for server, weight in zip(servers, [1, 2, 1, 3, 2])]
    unnamed[0] = unnamed[0].replace("127.0.0.1", "LocalHost")
    pools = {"defaults": {"servers": unnamed}}
    for distribution in ["ketama", "modula"]:
        variants = {name: {"hash": name, "servers": named} for name in HASHES} | {
            "unnamed": {"servers": unnamed},
            "braces": {"hash_tag": '"{}"', "servers": named},
            "dollars": {"hash_tag": '"$$"', "hash": "murmur", "servers": named},
            # Here ketama's rounding shows, and each server has several names.
            "many": {"servers": [f"{servers[i % 5].address}:1 shard{i}" for i in range(25)]},
            "heavy": {"servers": [f"{server.address}:{100_000 + 9_999 * i}"
                                  for i, server in enumerate(servers)]},
        }
        for name, pool in variants.items():
            pools[f"{distribution}_{name}"] = {"distribution": distribution, **pool}
    theirs, ours, converted = (TwemproxyFile(lab, pools) for _ in range(3))
    theirs.run_nutcracker()
    ours.run_carpool()
    converted.run_converted()
    for name in pools:
        store(theirs.client(name), name)
        # crc32 has 15 bits, so its keys all fall before the first point of ketama's ring.
        assert (holders(lab, servers, name) == 1) == (name == "ketama_crc32"), name
        assert misplaced(ours.client(name), name) == [], name
        assert misplaced(converted.client(name), name) == [], name


@pytest.mark.parametrize("distribution", ["ketama", "modula"])
def test_keys_move_as_in_twemproxy_at_each_ejection(lab, distribution):
    servers = lab.memcacheds(5)
    pools = {"main": {
        "distribution": distribution, "auto_eject_hosts": "true", "server_failure_limit": 1,
        "server_retry_timeout": 600_000,
        "servers": [f"{server.address}:{i + 1} node{i}" for i, server in enumerate(servers)]}}
    files = [TwemproxyFile(lab, pools) for _ in range(3)]
    files[0].run_nutcracker()
    files[1].run_carpool()
    files[2].run_converted()

    def agree(file, value):
        try:
            return misplaced(file.client("main"), value) == []
        except ServerError:
            return False

    def accepts_all():
        client = files[0].client("main")
        client.send(b"".join(store_line("set", key, "probe") for key in KEYS))
        return [client.line() for _ in KEYS] == [b"STORED"] * len(KEYS)

    for dead in [servers[3], servers[0]]:
        servers.remove(dead)
        dead.kill()
        wire.wait_for(accepts_all, "twemproxy to eject the server")
        value = f"among{len(servers)}"
        store(files[0].client("main"), value)
        assert holders(lab, servers, value) == len(servers)
        for file in files[1:]:
            wire.wait_for(lambda: agree(file, value), "carpool to eject the server")


def test_a_carpool_pool_names_its_servers_as_twemproxy_does(lab):
    servers = [lab.memcached(), on_the_default_port(lab),
               lab.memcached(path=f"{lab.folder}/m.sock")]
    theirs = TwemproxyFile(lab, {"main": {"servers": [f"{it.address}:1" for it in servers]}})
    theirs.run_nutcracker()
    store(theirs.client("main"), "v")
    proxy = lab.sharded(servers, "--distribution=ketama", "--hash=fnv1a_64")
    assert misplaced(lab.client(proxy), "v") == []


def test_ketama_of_md5_is_libmemcacheds_weighted_ketama(lab):
    servers = [*lab.memcacheds(3), on_the_default_port(lab)]
    weighted = [f"{server.address}:{weight}" for server, weight in zip(servers, [1, 5, 2, 3])]
    library = pylibmc.Client(weighted, behaviors={"ketama_weighted": True})
    assert library.set_multi({key.encode(): b"v" for key in KEYS}) == []
    assert holders(lab, servers, "v") == len(servers)
    proxy = lab.configured({"main": {"servers": weighted, "distribution": "ketama", "hash": "md5"}})
    assert misplaced(lab.client(proxy), "v") == []


def test_a_random_pool_spreads_its_keys_and_finds_them_again(lab):
    servers = lab.memcacheds(3)
    file = TwemproxyFile(lab, {"main": {
        "distribution": "random",
        "servers": [f"{server.address}:{1 + 50 * i} n{i}" for i, server in enumerate(servers)]}})
    proxy = file.run_carpool()
    store(file.client("main"), "v")
    assert misplaced(file.client("main"), "v") == []
    # twemproxy's draw ignores weights too.
    assert all(server.stats()["curr_items"] > len(KEYS) / 4 for server in servers)
    proxy.await_log(f"{file.path}:2: distribution: keys are spread evenly")
