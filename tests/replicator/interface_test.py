"""The command line, the guard on the replicators' port, and the mode for mixed fleets."""

import socket
import struct
import subprocess
import time

import pytest

from tests.harness.client import Client
from tests.replicator.fleet import REPLICATOR, await_silence, numbered
from tests.replicator.relays import ServerAt
from tools.lab import wire


def complaint(*arguments):
    run = subprocess.run([REPLICATOR, *arguments], capture_output=True, text=True, timeout=60)
    assert run.returncode == 1, run.stderr
    return run.stderr.splitlines()[-1]


def frame(kind, payload):
    return kind + struct.pack("<I", len(payload)) + payload


def hello(token=(1, 2), version=1):
    return frame(b"H", struct.pack("<HQQQ", version, 77, *token))


def batch(key, value, version):
    item = struct.pack("<BBIIIQ", 0, len(key), len(value), 5, 2**32 - 1, version) + key + value
    return frame(b"B", struct.pack("<QQQ", 9, 0, 0) + item)


def read_frame(client):
    kind, size = struct.unpack("<cI", client.read(5))
    return kind, client.read(size)


@pytest.fixture
def alone(fleet):
    return fleet.running(1)[0]


def visit(lab, node, with_pass=False):
    guest = lab.own(Client(node.replicator_address))
    if with_pass:
        node.client.set("carpool-replicator:pass:1-2", b"secret")
        guest.send(hello())
        kind, payload = read_frame(guest)
        assert (kind, payload[8:]) == (b"W", b"secret")
    return guest


def test_bad_arguments_are_named(fleet):
    me = f"127.0.0.1:{fleet.ports.memcached}"
    for arguments, expected in [
        ([], "give DISCOVERY_NAME and SELF"),
        ([f"--peers={me}", me, me], "give DISCOVERY_NAME and SELF"),
        ([me, "127.0.0.1:x"], "SELF: port 'x' is not a whole number"),
        ([me, "./memcached.sock"], "SELF: './memcached.sock' is not HOST:PORT"),
        ([me, "127.0.0.1:65000"], "SELF: there is no port 1000 above 65000"),
        (["[::1", me], "DISCOVERY_NAME: '[::1' is not HOST:PORT"),
        ([f"--peers={me},,", me], "--peers: a server is missing"),
        (["--dns_server=127.0.0.1:99999", me, me], "--dns_server: port '99999'"),
        (["--mark_bit=32", me, me], "--mark_bit: '32' is not a whole number from 0 to 31"),
        (["--timeout=5", me, me], "--timeout: '5' is not a time with a unit"),
        ([f"--admin={fleet.dns.address}", me, me], "--admin: cannot listen on"),
        ([f"--dns_server={fleet.dns.address}", me, "nobody.test"], "cannot resolve nobody.test"),
        (["--timeout=200ms", me, me], f"cannot follow the memcached at {me}"),
    ]:
        assert expected in complaint(*arguments)


@pytest.mark.parametrize("flag, expected", [
    ("-W", "refuses to be watched (CLIENT_ERROR watch commands not allowed); start it without -W"),
    ("-X", "refuses metadump"), ("-C", "keeps no cas values"), ("-ono_lru_crawler", "no crawler")])
def test_a_memcached_that_cannot_be_followed_is_refused(fleet, flag, expected):
    address = fleet.node(flag).address
    assert expected in complaint(f"--peers={address}", address)


def test_so_is_one_that_would_run_a_value_as_a_command(lab):
    address = lab.model("--patch=9").address
    assert "use 1.6.18 or later" in complaint(f"--peers={address}", address)


def test_help_lists_the_flags():
    assert "--dns_server" in subprocess.check_output([REPLICATOR, "--help"], text=True)


def test_a_fixed_list_may_mix_ports_and_families_and_names(fleet, lab):
    def memcached(host):
        """With the default offset free above it."""
        while True:
            port = lab.own(wire.Port(host))
            with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as above:
                try:
                    above.bind((host, port.number + 1000))
                except (OSError, OverflowError):
                    continue
            lab.own(wire.Port(host, port.number + 1000))
            return lab.memcached(port=port)

    first, second = memcached("127.0.0.1"), memcached("::1")
    fleet.dns.publish({"first.test": ["127.0.0.1"]})
    named = f"first.test:{first.port.number}"
    for me in named, second.address:
        fleet.sidecar(f"--dns_server={fleet.dns.address}", f"--peers={named},{second.address}",
                      me).await_log(" is this node")
    for writer, reader in (first, second), (second, first):
        lab.client(writer).set("k", writer.address)
        client = lab.client(reader)
        wire.wait_for(lambda: client.get("k") == writer.address.encode(), "the copy")


def test_it_listens_only_where_its_memcached_does(fleet, alone):
    assert wire.accepts(alone.replicator_address)
    assert not wire.accepts(f"127.0.0.2:{fleet.ports.replicator}")


def test_a_guest_needs_a_pass_from_memcached_which_serves_once(lab, alone):
    stranger = visit(lab, alone)
    stranger.send(batch(b"k", b"stranger", 1))
    assert stranger.rest() == b""

    refused = visit(lab, alone)
    refused.send(hello())
    assert read_frame(refused) == (b"R", b"the token is not in its memcached")
    refused.send(batch(b"k", b"refused", 1))
    assert refused.rest() == b""
    assert alone.client.get("k") is None

    guest = visit(lab, alone, with_pass=True)
    guest.send(batch(b"k", b"guest", 1))
    assert read_frame(guest) == (b"A", struct.pack("<QI", 9, 0))
    assert alone.client.meta("mg k v f t") == ("VA", {"f": "5", "t": "-1"}, b"guest")

    again = visit(lab, alone)
    again.send(hello())
    assert read_frame(again)[0] == b"R"


def test_bad_frames_end_only_their_own_connection(lab, alone):
    newer = visit(lab, alone)
    newer.send(hello(version=2))
    assert read_frame(newer) == (b"R", b"it speaks protocol 1")
    for data in b"get k\r\n", frame(b"H", b"\1\0"):
        stranger = visit(lab, alone)
        stranger.send(data)
        assert stranger.rest() == b""
    for data in (frame(b"B", bytes(30)), frame(b"?", b""), hello(), batch(b"", b"v", 1),
                 batch(b"k" * 251, b"v", 1), batch(b"carpool-replicator:pass:3-4", b"v", 1)):
        guest = visit(lab, alone, with_pass=True)
        guest.send(data)
        assert guest.rest() == b""
    idle = [visit(lab, alone) for _ in range(70)]
    visit(lab, alone, with_pass=True)
    assert idle[0].rest() == b""
    assert alone.metric("copied_total") == 0


def test_a_local_write_outranks_a_copy_from_a_clock_that_is_ahead(fleet, lab):
    a, b = fleet.running(2)
    tomorrow = int((time.time() + 86400) * 1e6)
    for node in a, b:
        guest = visit(lab, node, with_pass=True)
        guest.send(batch(b"k", b"future", tomorrow))
        assert read_frame(guest)[0] == b"A"
    a.client.set("k", b"present")
    b.await_values({"k": b"present"})


def test_nothing_is_sent_to_a_listener_that_cannot_read_the_peers_memcached(fleet, lab):
    a, b = fleet.nodes(2)
    a.client.set("k", b"confidential")
    received = []

    class Impostor(ServerAt):
        place = b.host, fleet.ports.replicator

        def serve(self, connection):
            connection.recv(100)
            connection.sendall(frame(b"W", bytes(8) + b"guess"))
            received.append(connection.recv(100))

    lab.own(Impostor())
    a.replicate()
    a.sidecar.await_log("it cannot read the memcached beside it")
    assert not any(received)


def test_with_a_mark_copies_carry_the_bit_and_marked_changes_stay_put(fleet):
    nodes = a, b, foreign = fleet.nodes(3)
    foreign.client.set("old", b"v", flags=2)
    for node in a, b:
        node.replicate("--mark_bit=0")
    for node in a, b:
        node.await_peers(2)
        assert node.client.meta("mg old f")[1] == {"f": "3"}
    assert not wire.accepts(a.replicator_address)

    # As the sidecar of the third node would write it.
    a.client.set("marked", b"v", flags=1)
    a.client.set("k", b"v", flags=4)
    for node in nodes:
        node.await_values({"k": b"v"})
    await_silence(nodes)
    assert [node.client.meta("mg k f")[1]["f"] for node in nodes] == ["4", "5", "5"]
    assert b.client.get("marked") is foreign.client.get("marked") is None
    assert a.metric('skipped_total{reason="marked"}') > 0


def test_with_a_mark_a_peer_that_was_away_catches_up(fleet):
    a, foreign = fleet.nodes(2)
    a.replicate("--mark_bit=31", "--max_queued_keys=10")
    a.await_peers(1)
    foreign.memcached.kill()
    values = numbered("k", 100)
    a.client.set_many(values)
    a.sidecar.await_log("too many keys are queued")
    foreign.restart_memcached()
    foreign.await_values(values)
