"""The simulation's server answers as the real one does."""

import socket
import subprocess

import pytest

from tests.harness.lab import program
from tests.harness.random_commands import Commands


@pytest.fixture
def servers(lab):
    real = lab.memcached()
    oracle, model = lab.client(real), lab.client(real)
    model.close()
    model.socket, theirs = socket.socketpair()
    model.socket.settimeout(30)
    with theirs:
        lab.enter_context(subprocess.Popen(program("tests/simulation/model/model-server"),
                                           stdin=theirs, stdout=theirs))
    return oracle, model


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
