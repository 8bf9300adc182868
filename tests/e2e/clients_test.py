"""Promise 3, for clients: however one behaves, it is served or closed, and hurts no other."""

import socket

import pytest

from tests.harness.client import store_line
from tests.harness.lab import SANITIZED
from tools.lab.wire import wait_for


def test_requests_before_a_half_close_are_all_answered(lab):
    client = lab.client(lab.sharded(lab.memcacheds(2)))
    client.set("k", b"v")
    client.send("get k\r\n" * 100)
    client.socket.shutdown(socket.SHUT_WR)
    assert client.rest() == b"VALUE k 0 1\r\nv\r\nEND\r\n" * 100


def test_noreply_sets_before_a_close_are_all_stored(lab):
    proxy = lab.sharded(lab.memcacheds(2))
    writer, reader = lab.client(proxy), lab.client(proxy)
    keys = [f"k{i}" for i in range(100)]
    writer.send(b"".join(store_line("set", key, b"v", suffix=" noreply") for key in keys))
    writer.close()
    wait_for(lambda: len(reader.get_many(keys)) == 100, "all 100 values")


def test_a_store_that_is_cut_short_stores_nothing(lab):
    proxy = lab.sharded([lab.memcached()])
    writer = lab.client(proxy)
    writer.send("set k 0 0 10\r\nhalf")
    writer.socket.shutdown(socket.SHUT_WR)
    assert writer.rest() == b""
    assert lab.client(proxy).get("k") is None


@pytest.mark.parametrize("key, reply", [("absent", b""), ("k", b"VA 1\r\nv\r\n")])
def test_a_client_may_write_a_long_pipeline_before_it_reads(lab, key, reply):
    count = 200_000
    client = lab.client(lab.sharded(lab.memcacheds(2), "--client_stall_timeout=60s"))
    client.set("k", b"v")
    assert client.talk(f"mg {key} v q\r\n" * count) == reply * count


def test_a_client_that_never_reads_is_closed_and_others_are_served(lab):
    proxy = lab.sharded([lab.memcached()], "--threads=1", "--client_stall_timeout=1s")
    other, glutton = lab.client(proxy), lab.client(proxy)
    other.set_many({"big": bytes(1_000_000), "small": b"v"})
    glutton.send("get big\r\n" * 5000)
    peak = 0

    def evicted():
        nonlocal peak
        assert other.get("small") == b"v"
        peak = max(peak, proxy.resident_bytes())
        return proxy.stats()["evicted_clients"] == 1

    wait_for(evicted, "the client to be closed")
    assert len(glutton.rest()) < 100_000_000
    # It asked for 5 GB.
    assert SANITIZED or peak < 200_000_000


def test_an_endless_line_is_closed(lab):
    proxy = lab.sharded([lab.memcached()])
    client = lab.client(proxy)
    with pytest.raises(ConnectionError):
        client.send("get ")
        for _ in range(100):
            client.send("k " * 500_000)
    assert lab.client(proxy).get("k") is None


def test_clients_past_the_limit_are_refused_as_memcached_does(lab):
    proxy = lab.sharded([lab.memcached()], "--threads=1", "--max_connections=2")
    first, second, third = [lab.client(proxy) for _ in range(3)]
    assert third.rest() == b"ERROR Too many open connections\r\n"
    first.send("quit\r\n")
    assert first.rest() == b""
    assert lab.client(proxy).get("k") is None and second.get("k") is None
    second.send("quit\r\n")
    assert second.rest() == b""


def test_when_descriptors_run_out_servers_can_still_be_reached(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--threads=1", wrapper=["prlimit", "--nofile=80"])
    first = lab.client(proxy)
    # UBSan needs a pipe of its own the first time that it checks a type.
    first.ask("version")
    proxy.freeze()
    crowd = [lab.client(proxy) for _ in range(150)]
    proxy.thaw()
    assert crowd[-1].rest() == b"ERROR Too many open connections\r\n"
    assert first.set("k", b"v") == b"STORED"
    relay.drop_connections()
    assert first.get("k") == b"v"
    for client in crowd:
        client.close()
    wait_for(lambda: b"curr_connections 1\r" in first.talk("stats\r\n"), "the crowd to leave")
    assert lab.client(proxy).get("k") == b"v"
