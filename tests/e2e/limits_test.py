"""Under any flood memory stays near the cap, others are served, and the memory is given back."""

import socket
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

from tests.harness.client import store_line
from tests.harness.lab import SANITIZED
from tools.lab.wire import wait_for

MB = 1 << 20
CAP, OVERHEAD_OF_A_REACTOR = 32 * MB, 100 * MB
BIG = [f"big{number}" for number in range(40)]

FLOODS = {
    "unread replies": f"get {' '.join(BIG)}\r\n".encode() * 100,
    "one get of gigabytes": f"get {' '.join(BIG * 200)}\r\n".encode(),
    "endless lines": b"get " + b"k " * (6 * MB),
    "unfinished values": store_line("set", "k", bytes(8 * MB))[:-10],
    "sets for a frozen server": store_line("set", "frozen:k", bytes(MB), suffix=" noreply") * 12,
}


def pour(client, data):
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    with suppress(OSError):
        client.send(data)


@pytest.mark.parametrize("flood", FLOODS)
def test_a_flood_of_many_times_the_cap(lab, flood):
    server, frozen = lab.memcacheds(2, "-m", "128")
    proxy = lab.configured(
        {"main": {"servers": server}, "frozen": {"servers": frozen, "connections": 8}},
        threads=1, max_buffer_bytes=CAP, max_value_bytes=8 * MB, client_stall_timeout="100s",
        routes=[{"prefix": "frozen:", "pool": "frozen"}, {"pool": "main"}])
    other = lab.client(proxy)
    other.set_many({"small": b"v"} | dict.fromkeys(BIG, bytes(500_000)))
    before = proxy.resident_bytes()
    frozen.freeze()
    flooders = [lab.client(proxy) for _ in range(40)]
    threads = [threading.Thread(target=pour, args=[client, FLOODS[flood]]) for client in flooders]
    for thread in threads:
        thread.start()

    def resisted():
        assert other.get("small") == b"v"
        stats = proxy.stats()
        return stats["evicted_clients"] + stats["shed_requests"] or stats["buffer_bytes"] > CAP / 2

    wait_for(resisted, "the flood to be held back")
    for _ in range(100):
        assert other.get("small") == b"v"
    frozen.thaw()
    for client, thread in zip(flooders, threads):
        with suppress(OSError):
            client.socket.shutdown(socket.SHUT_RDWR)
        thread.join()
        # Not a reset, which is sent only once, and can be lost in such a flood.
        client.close()
    wait_for(lambda: proxy.stats()["buffer_bytes"] < MB, "the buffers to be freed")
    if not SANITIZED:
        assert proxy.peak_bytes() < CAP + OVERHEAD_OF_A_REACTOR
        wait_for(lambda: proxy.resident_bytes() < before + 36 * MB, "the memory to be given back")


def test_a_client_that_reads_gets_a_reply_far_larger_than_the_cap(lab):
    proxy = lab.sharded([lab.memcached()], "--max_buffer_bytes=16m", "--max_value_bytes=1m")
    client = lab.client(proxy)
    client.set("big", bytes(500_000))
    client.send("get" + " big" * 400 + "\r\n")
    for _ in range(400):
        assert client.line() == b"VALUE big 0 500000" and client.read(500_002).endswith(b"\0\r\n")
    assert client.line() == b"END"


def test_the_limits_are_above_what_users_bring(lab):
    client = lab.client(lab.sharded([lab.memcached("-I", "64m", "-m", "256")]))
    keys = [f"{number:0160}" for number in range(100_000)]
    values = {keys[0]: b"first", keys[-1]: bytes(63 * MB)}
    client.set_many(values)
    assert client.get_many(keys) == values


def test_an_admin_request_that_never_ends_is_cut_off(lab):
    proxy = lab.sharded([lab.memcached()], "--admin=127.0.0.1:0")
    for start in b"GET /", b"GET / HTTP/1.1\r\nHeader: ":
        client = lab.client(SimpleNamespace(address=proxy.admin_url().split("/")[2]))
        with pytest.raises(ConnectionError):
            client.send(start)
            for _ in range(100):
                client.send(b"x" * MB)
    assert proxy.http("/healthz")[0] == 200
