"""Promise 1: a plain memcached that is given the same bytes is the oracle."""

import pytest

from tests.harness.lab import DEBIAN_MEMCACHED, needs_memcached
from tests.harness.pools import POOLS
from tests.harness.random_commands import BAD_LINES, Commands, assert_same_replies


# A cache_aside pool is left out, since it forgets by design.
@needs_memcached(1, 6, 10)
@pytest.mark.parametrize("seed, leases", [(0, False), (1, False), (2, False), (3, True)])
@pytest.mark.parametrize("kind", [kind for kind in POOLS if kind != "cache_aside"])
def test_random_streams_draw_the_same_replies(lab, kind, seed, leases):
    oracle = lab.client(lab.memcached(binary=DEBIAN_MEMCACHED))
    client = lab.client(lab.configured(POOLS[kind](*lab.memcacheds(3)), f"--leases={leases}"))
    commands = Commands(seed)
    for _ in range(150):
        stream = commands.stream(commands.choice([1, 5, 40]))
        # A meta command with a token is taken to know of placeholders, and so sees them.
        stream = [c for c in stream if not (leases and c.startswith(b"md") and b" C9" in c)]
        assert_same_replies(client, oracle, stream or [b"get a\r\n"], commands)


def test_bad_lines_draw_memcacheds_errors_and_the_connection_lives(lab):
    oracle = lab.client(lab.memcached(binary=DEBIAN_MEMCACHED))
    client = lab.client(lab.sharded([lab.memcached()]))
    for line in BAD_LINES:
        expected = oracle.talk(line + b"\r\n")
        assert client.talk(line + b"\r\n") == expected, line
    assert client.ask("get " + "k" * 251) == oracle.ask("get " + "k" * 251)
    assert client.set("k", b"v") == b"STORED"


@pytest.mark.parametrize("data", [b"set " + b"k" * 20000, b"POST / HTTP/1.1\r\n", b"quit\r\n"])
def test_the_connection_closes_where_memcacheds_does(lab, data):
    server = lab.memcached()
    for client in lab.client(server), lab.client(lab.sharded([server])):
        client.send(data)
        assert client.rest() == b""


@needs_memcached(1, 6, 18)
def test_one_server_behind_it_gives_the_same_cas_values_and_leases(lab):
    oracle, client = lab.client(lab.memcached()), lab.client(lab.sharded([lab.memcached()]))
    for command in [b"set k 1 0 1\r\na", b"gets k k", b"gats 0 k", b"cas k 0 0 1 1\r\nb",
                    b"ms k 1 c C2\r\nc", b"mg k c v t h", b"mg new v c N0", b"mg new v c N0",
                    b"md k I", b"mg k v c", b"mg k v c", b"ms YSBi 1 b k c\r\nd", b"mg YSBi b k v",
                    b"ma n N0 J5 v c", b"me absent", b"flush_all", b"get k"]:
        assert client.talk(command + b"\r\n") == oracle.talk(command + b"\r\n"), command
