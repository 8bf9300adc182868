"""A burst goes out whole, before the size of its replies is known. Nobody pays for a surprise."""

import pytest

from tests.harness.client import store_line
from tests.harness.lab import SANITIZED
from tools.lab.wire import wait_for

MB = 1 << 20
VALUES = {f"big{number}": bytes([number]) * 500_000 for number in range(100)}


def stocked(lab, *flags):
    """The values are stored behind the proxy's back, so that it cannot know their size."""
    server = lab.memcached("-m", "256", *flags)
    lab.client(server).set_many(VALUES | {"small": b"v"})
    return server


def test_4000_huge_values_that_are_never_read_take_little_memory_and_little_traffic(lab):
    server = lab.memcached("-m", "512")
    keys = [f"big{number}" for number in range(400)]
    direct = lab.client(server)
    for key in [*keys, "small"]:
        direct.set(key, b"v" if key == "small" else VALUES["big0"])
    proxy = lab.sharded([server], "--threads=1", "--client_stall_timeout=1s")
    other, glutton = lab.client(proxy), lab.client(proxy)
    glutton.send(f"get {' '.join(keys * 10)}\r\n")

    def evicted():
        assert other.get("small") == b"v"
        return proxy.stats()["evicted_clients"] == 1

    wait_for(evicted, "the client to be closed")
    assert SANITIZED or proxy.peak_bytes() < 80 * MB
    assert server.stats()["bytes_written"] < 1000 * MB


@pytest.mark.parametrize("command", ["get", "gets", "gat 600"])
def test_replies_past_the_budget_are_fetched_again_and_come_in_order(lab, command):
    server = stocked(lab)
    proxy = lab.sharded([server], "--threads=1", "--client_stall_timeout=60s")
    client = lab.client(proxy)
    client.send(f"{command} {' '.join(VALUES)}\r\n")
    wait_for(lambda: proxy.stats()["bytes_written"] > 4 * MB, "the client's socket to fill")
    # A client that began to read any sooner might keep up.
    wait_for(lambda: proxy.stats()["refetched_keys"] or server.stats()["bytes_written"] > 45 * MB,
             "the budget to be passed")
    assert [(words[1].decode(), value) for words, value in client.items()] == list(VALUES.items())
    assert proxy.stats()["refetched_keys"] > 0
    assert proxy.stats()["cmd_get"] + proxy.stats()["cmd_touch"] == len(VALUES)


@pytest.mark.parametrize("then", ["delete {}\r\n", "set {} 0 0 3\r\nnew\r\n"])
def test_a_read_never_sees_the_write_that_followed_it(lab, then):
    client = lab.client(lab.sharded([stocked(lab)], "--threads=1"))
    client.send("".join(f"get {key}\r\n" + then.format(key) for key in VALUES))
    for key, value in VALUES.items():
        assert client.values() == {key: value}
        assert client.line() in (b"DELETED", b"STORED")


@pytest.mark.parametrize("ttl", [-1, 1_000_000_000])
def test_a_read_that_expires_its_item_is_not_repeated(lab, ttl):
    client = lab.client(lab.sharded([stocked(lab)], "--threads=1"))
    client.send(f"gat {ttl} {' '.join(VALUES)}\r\n")
    assert client.values() == VALUES
    assert client.get_many(VALUES) == {}


def test_the_winner_of_a_recache_hears_of_it_though_its_reply_was_dropped(lab):
    server = stocked(lab)
    assert lab.client(server).talk("".join(f"md {key} I q\r\n" for key in VALUES)) == b""
    proxy = lab.sharded([server], "--threads=1")
    client = lab.client(proxy)
    client.send("".join(f"mg {key} v\r\n" for key in VALUES))
    for value in VALUES.values():
        assert sorted(client.line().split()[2:]) == [b"W", b"X"]
        assert client.read(len(value) + 2)[:-2] == value


@pytest.mark.parametrize("request_line", [b"get big0\r\n", store_line("set", "k", bytes(100_000)),
                                          b"get" + b" other" * 100 + b"\r\n"],
                         ids=["large read", "large store", "wide read"])
def test_a_small_get_does_not_wait_behind(lab, request_line):
    relay = lab.relay(stocked(lab))
    proxy = lab.sharded([relay], "--threads=1")
    heavy, light = lab.client(proxy), lab.client(proxy)
    assert heavy.get("big0") == VALUES["big0"]
    hold = relay.hold_request(request_line[:8])
    heavy.send(request_line)
    hold.await_catch()
    assert light.get("small") == b"v"
    assert not heavy.has_input()
    hold.release()


@pytest.mark.parametrize("refusal", ["refuse_connections", "stop_listening"])
def test_a_server_that_refuses_further_connections_is_served_on_those_it_has(lab, refusal):
    relay = lab.relay(stocked(lab))
    proxy = lab.sharded([relay], "--threads=1")
    client = lab.client(proxy)
    assert client.get("big0") == VALUES["big0"]
    getattr(relay, refusal)()
    assert client.get("big0") == VALUES["big0"]
    assert client.get_many(["small"] * 100) == {"small": b"v"}
    assert client.set("big0", VALUES["big1"]) == b"STORED"
    assert proxy.is_up(relay)


def test_a_refused_connection_does_not_let_a_command_overtake_one_on_another(lab):
    server = stocked(lab)
    relay = lab.relay(server)
    proxy = lab.sharded([relay], "--threads=1")
    writer, reader = lab.client(proxy), lab.client(proxy)
    assert reader.get("small") == b"v"
    hold = relay.hold_request(b"set k ")
    writer.send(store_line("set", "k", VALUES["big0"]))
    hold.await_catch()
    relay.refuse_connections()
    assert reader.get_many(["small"] * 100) == {"small": b"v"}
    writer.send(store_line("set", "k", b"later") + store_line("set", "small", b"w"))
    wait_for(lambda: lab.client(server).get("small") == b"w", "the store of another key")
    hold.release()
    assert [writer.line() for _ in range(3)] == [b"STORED"] * 3
    assert writer.get("k") == b"later"
