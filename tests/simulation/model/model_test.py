"""The simulation's server answers as the real one does."""

import pytest

from tests.harness.client import store_line
from tests.harness.lab import DEBIAN_MEMCACHED
from tests.harness.random_commands import Commands


@pytest.fixture
def servers(lab):
    return lab.client(lab.memcached(binary=DEBIAN_MEMCACHED)), lab.client(lab.model())


@pytest.mark.parametrize("flags", [[], ["-C"], ["-F"]], ids=str)
def test_what_differs_by_version_and_flags(lab, flags):
    """With CARPOOL_MEMCACHED, this holds the model of that version to it."""
    oracle = lab.client(lab.memcached(*flags))
    patch = int(oracle.ask("version").split(b".")[2])
    model = lab.client(lab.model(f"--patch={patch}", *flags))
    for command in [
            b"set a 0 0 1\r\n1\r\nset noreply 0 0 1\r\n1", b"ms b 8\r\ndelete a", b"get a b",
            b"delete noreply", b"delete noreply 0", b"mg absent v O1", b"md b Pbroadcast",
            b"set c 0 0 1\r\n1", b"mg c", b"mg c f", b"cas c 0 0 1 0\r\n2", b"md c C0", b"md c",
            b"set d 0 0 1\r\n1\r\n" + store_line("add", "d", bytes(2 << 20)) + b"get d",
            b"flush_all"]:
        # Before 1.6.18, some replies end in a space.
        expected = oracle.talk(command + b"\r\n").replace(b" \r\n", b"\r\n")
        assert model.talk(command + b"\r\n") == expected, command[:50]


@pytest.mark.parametrize("seed", range(3))
def test_random_commands(servers, seed):
    oracle, model = servers
    for command in Commands(seed).stream(3000):
        assert model.talk(command) == oracle.talk(command), command


@pytest.mark.parametrize("seed", range(3))
def test_leases_and_cas_values(servers, seed):
    draws = Commands(seed)
    tokens, may_be_stale = [0, 0], False
    for _ in range(3000):
        command = draws.choice([
            "mg k N100 s v f", "mg k s u", "mg k T100 s", "get k", "ms k 1 C{}\r\n7", "md k C{} I",
            "ms k 1 MA C{}\r\n7", "ms k 1 ME\r\n7", "cas k 3 0 1 {}\r\n7", "md k C{}", "md k",
            "ma k v", "touch k 100", "flush_all", "set k 0 0 0\r\n", "note the token"])
        may_be_stale = command.endswith(" I") or may_be_stale and command != "md k"
        # Whether memcached counts in place, and so keeps the mark, depends on timing.
        if may_be_stale and command.startswith("ma"):
            continue
        if command == "note the token":
            tokens = [server.meta("mg k c")[1].get("c", 0) for server in servers]
            continue
        real, modelled = (server.talk(command.format(token) + "\r\n")
                          for server, token in zip(servers, tokens))
        assert modelled == real, command
