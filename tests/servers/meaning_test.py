"""A command that carpool rewrites means what it would mean to a plain memcached."""

import pytest

from tests.harness.client import store_line
from tests.harness.lab import DEBIAN_MEMCACHED, needs_memcached
from tests.harness.pools import POOLS
from tests.harness.random_commands import Commands, assert_same_replies
from tests.harness.twemproxy import twemproxy

KEYS = [f"k{number}" for number in range(12)]
ROUTES = [(kind, False) for kind in ("sharded", "replicated", "gutter", "sharded replica",
                                     "warming")] + [("sharded", True), ("replicated", True)]


def through(lab, kind, leases, servers):
    proxy = lab.configured(POOLS[kind](*servers), f"--leases={leases}")
    proxy.await_survey(*servers)
    return lab.client(proxy)


@pytest.mark.parametrize("kind, leases", ROUTES)
@pytest.mark.parametrize("server", ["plain", "-C", "-F", "1.6.9", "1.6.45", "twemproxy"])
def test_classic_commands_draw_the_same_replies_before_any_server(lab, kind, leases, server):
    flags = [server] if server.startswith("-") else []
    start = {"1.6.9": lambda: lab.model("--patch=9"), "1.6.45": lambda: lab.model("--patch=45"),
             "twemproxy": lambda: twemproxy(lab, [lab.memcached()])}.get(
                 server, lambda: lab.memcached(*flags))
    client = through(lab, kind, leases, [start() for _ in range(3)])
    oracle = lab.client(lab.memcached(*flags, binary=DEBIAN_MEMCACHED))
    commands = Commands(7)
    for _ in range(30):
        stream = commands.classic_stream(commands.choice([1, 5, 20]))
        # With -C, a flush also takes what is stored in the rest of its second.
        if server not in ("twemproxy", "-C") and commands.random() < 0.2:
            stream += [b"flush_all\r\n"]
        assert_same_replies(client, oracle, stream, commands)


def test_a_key_called_noreply_is_deleted_with_an_answer(lab):
    relay = lab.relay(lab.model("--patch=45"))
    proxy = lab.sharded([relay], "--timeout=2s")
    client = lab.client(proxy)
    assert client.talk("set noreply 0 0 1\r\nv\r\ndelete noreply\r\ndelete noreply\r\n") == (
        b"STORED\r\nDELETED\r\nNOT_FOUND\r\n")
    client.set("noreply", b"v")
    relay.cut()
    proxy.await_down(relay, lambda: client.ask("delete noreply"))
    relay.mend()
    proxy.await_up(relay)
    assert client.get("noreply") is None


@pytest.mark.parametrize("kind, leases", ROUTES)
def test_a_conditional_store_that_is_too_large_leaves_the_old_value(lab, kind, leases):
    servers = lab.memcacheds(3)
    client, direct = through(lab, kind, leases, servers), [lab.client(it) for it in servers]
    for command in "add", "replace", "append", "prepend", "cas":
        client.set("k", b"a")
        holders = [it for it in direct if it.get("k") == b"a"]
        suffix = f" {client.gets('k')[1]}" if command == "cas" else ""
        assert client.store(command, "k", bytes(1_100_000), suffix=suffix) == (
            b"SERVER_ERROR object too large for cache")
        assert {it.get("k") for it in holders} == {b"a"}, command
        assert {client.get("k") for _ in range(10)} == {b"a"}, command


def fill_up(client, value):
    for batch in range(1000):
        lines = b"".join(store_line("set", f"f{batch}-{i}", value) for i in range(200))
        if b"out of memory" in client.talk(lines):
            return
    pytest.fail("it never fills")


@pytest.mark.parametrize("kind, leases", ROUTES)
def test_a_held_lock_stays_on_full_servers(lab, kind, leases):
    servers = lab.memcacheds(3, "-M", "-m", "2")
    client, holder = through(lab, kind, leases, servers), b"h" * 1000
    for key in KEYS:
        assert client.store("add", key, holder) == b"STORED"
    for server in servers:
        fill_up(lab.client(server), holder)
    for key in KEYS:
        for command in "add", "add", "append":
            assert client.store(command, key, b"r" * 1000) != b"STORED"
        assert client.get(key) == holder


MARKS = ["md {} I", "md {} I T100", "ms {} 1 I C{}\r\n2", "md {} x"]


# To a warm-up, an item that is both stale and empty is a placeholder.
@needs_memcached(1, 6, 18)
@pytest.mark.parametrize("kind, mark", [
    *((kind, mark) for kind in ("replicated", "sharded replica") for mark in [*MARKS, "md {} I x"]),
    *(("warming", mark) for mark in MARKS)])
def test_a_stale_item_is_served_with_one_winner(lab, kind, mark):
    servers = lab.memcacheds(3)
    for server in servers:
        lab.client(server).set_many(dict.fromkeys("abc", 0))  # so that there are lower cas values
    oracle, client = lab.client(lab.memcached()), through(lab, kind, False, servers)
    oracle.set_many(dict.fromkeys("abc", 0))

    def story(server, key):
        server.meta(f"ms {key} 1", b"1")
        older = server.gets(key)[1] - 1
        lines = [mark.format(key, older), *[f"mg {key} v"] * 6, f"get {key}",
                 f"ms {key} 1\r\n3", *[f"mg {key} v"] * 4]
        return [server.talk(line + "\r\n") for line in lines]

    for key in KEYS:
        assert story(client, key) == story(oracle, key)


@pytest.mark.parametrize("newer, older", [(1798091867000000000, 1798088267000000000),
                                          (1798091867000000, 1795088267000000), (6, 5)])
def test_cas_values_that_clients_choose_keep_their_order(lab, newer, older):
    """Debian's memcached has no flag E, so this looks at what a server would be sent."""
    def script(line, connection):
        if line.startswith(b"ms "):
            connection.sendall(b"EX\r\n")
        elif line.startswith(b"gets "):
            connection.sendall(b"VALUE %s 0 1 7\r\n0\r\nEND\r\n" % line.split()[1])

    servers = [lab.scripted(script) for _ in range(4)]
    client = lab.client(lab.replicated(servers))
    for key in KEYS:
        assert client.meta(f"ms {key} 1 E{newer} C{older}", b"1")[0] == "EX"
    stores = [line for server in servers for line in server.lines if line.startswith(b"ms ")]
    assert len(stores) == len(KEYS)
    for line in stores:
        flags = {word[:1]: word[1:] for word in line.split()[3:]}
        assert int(flags[b"E"]) > int(flags[b"C"])
