"""Gets over UDP, with packets that the kernel really drops. Each test has its own network."""

import ctypes
import os
import re
import socket
import subprocess
from pathlib import Path

import pytest

from tests.harness.client import store_line
from tools.lab.wire import wait_for

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000


def become_root():
    """In a user namespace, for the rest of this process."""
    user, group = os.geteuid(), os.getegid()
    assert ctypes.CDLL(None).unshare(CLONE_NEWUSER) == 0, "user namespaces are turned off"
    files = {"setgroups": "deny", "uid_map": f"0 {user} 1", "gid_map": f"0 {group} 1"}
    for name, text in files.items():
        Path("/proc/self", name).write_text(text)


@pytest.fixture(autouse=True)
def own_network():
    if ctypes.CDLL(None).unshare(CLONE_NEWNET) != 0:
        become_root()
        assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def drop(match):
    """Drops the UDP packets that `match`, and no others."""
    rule = f"meta l4proto udp {match} drop" if match is not None else ""
    subprocess.run(["nft", "-f", "-"], check=True, text=True, input=f"""
        flush ruleset
        table inet lossy {{ chain input {{ type filter hook input priority 0; {rule}
        }}
        }}""")


def start(lab, *flags):
    server = lab.memcached(udp=True)
    proxy = lab.sharded([server], "--udp", "--udp_timeout=10s", *flags)
    return server, proxy, lab.client(proxy)


def test_gets_go_by_udp_and_the_rest_by_tcp(lab):
    server, proxy, client = start(lab)
    values = {f"k{number}": b"v%d" % number for number in range(100)} | {"empty": b""}
    client.set_many(values)
    assert client.get_many([*values, "absent"]) == values
    assert client.cas("k1", b"new", client.gets("k1")[1]) == b"STORED"
    stats = proxy.stats()
    assert stats["udp_keys"] == 103 and stats["batches"] < 50
    assert stats["udp_lost_keys"] == stats["udp_fallbacks"] == 0


def test_large_values_fall_back_to_tcp(lab):
    _, proxy, client = start(lab)
    values = {"small": b"v", **{f"k{size}": b"EN kx O1\r\n" * size for size in (135, 140, 3000)}}
    client.set_many(values)
    assert client.get_many(values) == client.get_many(values) == values
    assert proxy.stats()["udp_keys"] == 6


def test_a_get_does_not_overtake_its_connections_write(lab):
    _, _, client = start(lab)
    for number in range(20):
        client.set("k", b"old")
        client.send(store_line("set", "ballast", b"x" * 900_000, suffix=" noreply")
                    + store_line("set", "k", number, suffix=" noreply") + b"get k\r\n")
        assert client.values() == {"k": b"%d" % number}


def test_a_lost_key_is_a_miss_that_is_counted_apart_and_never_a_wrong_value(lab):
    _, proxy, _ = start(lab, "--udp_timeout=20ms")
    drop("numgen random mod 20 == 0")
    result = lab.load(proxy, "--workload=multi", "--connections=4", "--keys=500", "--allow_misses",
                      "--duration=0.5s")
    assert 0 < result["misses"] == proxy.stats()["udp_lost_keys"]


def test_loss_shrinks_the_window(lab):
    server, proxy, client = start(lab, "--udp_timeout=20ms")
    drop("")
    assert client.get("k") is None
    wait_for(lambda: proxy.stats("servers")[f"{server.address}:window_keys"] == 32, "the window")


@pytest.mark.parametrize("pool, route", [("servers", {"leases": True}), ("replicas", {})])
def test_a_lost_key_grants_no_lease_and_is_not_refilled(lab, pool, route):
    server = lab.memcached(udp=True)
    policy = {"writes": "cache_aside"} if pool == "replicas" else {}
    proxy = lab.configured({"main": {pool: server, "udp": True, **policy}},
                           routes=[{"pool": "main", **route}])
    client, direct = lab.client(proxy), lab.client(server)
    client.set("k", b"v")
    before = direct.gets("k")
    drop("")
    assert client.get_many(["k", "absent"]) == {}
    assert direct.get("absent") is None
    assert client.set("k", b"v") == client.set("absent", b"v") == b"NOT_STORED"
    assert direct.gets("k") == before and direct.get("absent") is None


def test_a_late_reply_reaches_nobody(lab):
    server, proxy, client = start(lab, "--udp_timeout=100ms")
    client.set_many({"a": b"first", "b": b"second"})
    server.freeze()
    assert client.get("a") is None
    server.thaw()
    client.set("a", b"new")
    assert wait_for(lambda: client.get("a"), "an answer in time") == b"new"


def test_an_empty_datagram_is_ignored(lab):
    server = lab.memcached()
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", server.port.number))
        port.settimeout(30)
        client = lab.client(lab.sharded([server], "--udp", "--udp_timeout=10s"))
        client.send("get k\r\n")
        request, sender = port.recvfrom(2000)
        port.sendto(b"", sender)
        opaque = re.search(rb" O\w+", request)[0]
        port.sendto(request[:8] + b"VA 3 f0 kk%s\r\nudp\r\n" % opaque, sender)
        assert client.values() == {"k": b"udp"}


def test_tcp_takes_over_from_a_closed_or_silent_port(lab):
    closed = lab.client(lab.sharded([lab.memcached()], "--udp", "--udp_timeout=10s"))
    closed.set("k", b"v")
    assert closed.get("k") == b"v"

    _, proxy, client = start(lab, "--udp_timeout=20ms", "--timeout=1s")
    client.set("k", b"v")
    drop("")
    assert wait_for(lambda: client.get("k"), "TCP to take over") == b"v"


def test_a_socket_that_is_given_the_closed_port_does_not_ask_itself(lab):
    server = lab.memcached()
    client = lab.client(lab.sharded([server], "--udp", "--udp_timeout=50ms"))
    client.set("k", b"v")
    port = server.port.number
    ports = Path("/proc/sys/net/ipv4/ip_local_port_range")
    usual = ports.read_text()
    ports.write_text(f"{port} {port}")
    value = client.get("k")
    ports.write_text(usual)
    assert value == b"v"


def test_a_dead_replica_is_noticed(lab):
    servers = [lab.memcached(udp=True) for _ in range(2)]
    proxy = lab.replicated(servers, "--udp", "--udp_timeout=10s", "--score=equal")
    client = lab.client(proxy)
    client.set("k", b"v")
    servers[0].kill()
    assert [client.get("k") for _ in range(50)] == [b"v"] * 50
    proxy.await_down(servers[0])
