"""A new process in a running one's place."""

import os
import re
import signal
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.client import store_line
from tests.harness.lab import CARPOOL, ENGINE, Proxy, needs_memcached
from tools.lab import wire
from tools.lab.servers import Carpool


@pytest.mark.parametrize("unix", [False, True])
def test_a_new_process_serves_while_the_old_one_drains_and_no_connection_is_refused(lab, unix):
    server, admin = lab.memcached(), lab.own(wire.Port())
    flags = [f"--admin={admin.address}", "--drain_timeout=100s"]
    old = lab.sharded([server], *flags, listen=str(lab.folder / "socket") if unix else "")
    unfinished = lab.client(old)
    assert unfinished.ask("version\r\nset k 0 0 4").startswith(b"VERSION")
    done, refusals = threading.Event(), []

    def knock():
        while not done.wait(0.002):
            refusals.append(not wire.accepts(old.address))

    knocker = threading.Thread(target=knock)
    knocker.start()
    try:
        new = lab.sharded([server], *flags, "--takeover", listen=old.address)
        old.await_log("draining")
        wire.wait_for(lambda: old.process.poll() is None and served_by(new), "the new process")
        assert unfinished.ask("late") == b"STORED"
        assert old.process.wait(30) == 0
    finally:
        done.set()
        knocker.join()
    assert refusals and not any(refusals)
    assert lab.client(new).get("k") == b"late" and new.http("/readyz")[0] == 200

    third = lab.sharded([server], *flags, "--takeover", listen=old.address)
    assert new.process.wait(30) == 0 and served_by(third)


def served_by(proxy):
    return proxy.stats()["pid"] == proxy.process.pid


def pid_behind(client):
    return int(re.search(rb"STAT pid (\d+)", client.talk("stats\r\n"))[1])


def replace(lab, old, servers, *flags):
    return lab.sharded(servers, *flags, "--takeover", listen=old.address)


@pytest.mark.parametrize("stored", [True, False])
def test_the_new_process_takes_over_the_debts_too(lab, stored):
    server = lab.memcached()
    relay, state = lab.relay(server), f"--state_dir={lab.folder}/state" if stored else "--watch"
    old = lab.sharded([relay], state)
    client = lab.client(old)
    client.set_many({"k": b"old", "kept": b"old"})
    relay.cut()
    client.ask("delete k")
    new = lab.sharded([relay], state, "--takeover", listen=old.address)
    assert old.process.wait(30) == 0
    relay.mend()
    new.await_up(relay)
    assert lab.client(new).get_many(["k", "kept"]) == {"kept": b"old"}


def test_a_successor_that_cannot_start_changes_nothing(lab):
    server = lab.memcached()
    old = lab.sharded([server], "--takeover")
    with pytest.raises(RuntimeError, match="cannot listen"):
        Carpool(CARPOOL, f"--servers={server.address}", "--takeover",
                listen=f"{old.address},{lab.folder}/no/such/folder")
    assert served_by(old) and "draining" not in old.log()


def test_idle_pooled_connections_go_on_in_the_new_process(lab):
    servers = [lab.memcached()]
    old = lab.sharded(servers)
    clients = [lab.client(old) for _ in range(100)]
    for number, client in enumerate(clients):
        client.set(f"k{number}", number)
    new = replace(lab, old, servers, "--max_connections=1000")
    assert old.process.wait(30) == 0
    for number, client in enumerate(clients):
        assert client.get(f"k{number}") == b"%d" % number
        assert pid_behind(client) == new.process.pid


@pytest.mark.parametrize("slow", ["writer", "reader"])
def test_one_slow_client_holds_up_nobody_and_follows_when_it_can(lab, slow):
    servers = [lab.memcached()]
    flags = [f"--state_dir={lab.folder}/state", "--drain_timeout=1h", "--client_stall_timeout=1h"]
    old = lab.sharded(servers, *flags)
    late, other = lab.client(old), lab.client(old)
    value = os.urandom(500_000)
    other.set("big", value)
    late.send("version\r\n" + ("set k 0 0 4\r\nla" if slow == "writer" else "get big\r\n" * 100))
    late.line()
    new = replace(lab, old, servers, *flags)
    wire.wait_for(lambda: pid_behind(other) == new.process.pid, "the other client to move")
    assert served_by(new) and old.process.poll() is None
    if slow == "writer":
        assert late.ask("te\r\nget k") == b"STORED" and late.values() == {"k": b"late"}
    else:
        assert all(late.values() == {"big": value} for _ in range(100))
    assert old.process.wait(30) == 0 and pid_behind(late) == new.process.pid


def test_half_a_line_goes_with_its_connection(lab):
    servers = [lab.memcached()]
    old = lab.sharded(servers, "--drain_timeout=1h")
    client = lab.client(old)
    client.set("key", b"v")
    client.send("version\r\nget " + "absent " * 20_000 + "k")
    client.line()
    replace(lab, old, servers)
    assert old.process.wait(30) == 0
    client.send("ey\r\n")
    assert client.values() == {"key": b"v"}


def test_busy_clients_lose_and_repeat_nothing_through_takeovers_in_a_row(lab):
    servers, state = lab.memcacheds(2), f"--state_dir={lab.folder}/state"
    proxy = first = lab.sharded(servers, state, "--drain_timeout=1h")
    done = threading.Event()

    def count(name, reconnects=False):
        client, total, value = lab.client(first), 0, name.encode() * 3000
        client.set(name, 0)
        while not done.is_set():
            if reconnects:
                client.close()
                client = lab.client(first)
            client.send((store_line("set", f"{name}:v", value, suffix=" noreply")
                         + f"incr {name} 1\r\nget {name}:v\r\n".encode()) * 10)
            for total in range(total + 1, total + 11):
                assert (int(client.line()), client.values()) == (total, {f"{name}:v": value})
        return total

    def binary_gets():
        client, runs = lab.client(first), 0
        lab.client(first).set("b", b"v")
        quiet_get, noop = (struct.pack(">BBHIIIQ", 0x80, code, len(key), 0, len(key), 0, 0) + key
                           for code, key in ((0x09, b"b"), (0x0a, b"")))
        while not done.is_set():
            client.send(quiet_get * 5)
            client.send(noop)
            replies = client.read(5 * 29 + 24)
            assert replies[28:145:29] == b"vvvvv" and replies[145:147] == b"\x81\x0a"
            runs += 1
        return runs

    with ThreadPoolExecutor(4) as pool:
        workers = [pool.submit(count, "one"), pool.submit(count, "two"),
                   pool.submit(count, "new", True), pool.submit(binary_gets)]
        try:
            for threads in 1, 3, 2:
                old, proxy = proxy, replace(lab, first, servers, state, "--drain_timeout=1h",
                                            f"--threads={threads}")
                assert old.process.wait(30) == 0
        finally:
            done.set()
        assert all(worker.result() > 0 for worker in workers)


def test_a_write_that_fails_in_the_old_process_is_owed_by_the_new(lab):
    relay = lab.relay(lab.memcached())
    flags = [f"--state_dir={lab.folder}/state", "--drain_timeout=1h"]
    old = lab.sharded([relay], *flags)
    late = lab.client(old)
    late.set("k", b"old")
    late.ask("version\r\nset k 0 0 3")
    new = replace(lab, old, [relay], *flags)
    old.await_log("draining")
    relay.cut()
    assert late.ask("new").startswith(b"SERVER_ERROR")
    assert old.process.wait(30) == 0
    new.kill()
    relay.mend()
    third = lab.sharded([relay], *flags)
    third.await_up(relay)
    assert lab.client(third).get("k") is None


@needs_memcached(1, 6, 10)
def test_a_lease_goes_with_its_connection(lab):
    servers = [lab.memcached()]
    old = lab.sharded(servers, "--leases")
    filler = lab.client(old)
    assert filler.get_many(["kept", "deleted"]) == {}
    new = replace(lab, old, servers, "--leases")
    assert old.process.wait(30) == 0
    lab.client(new).ask("delete deleted")
    filler.set_many({"kept": b"fresh", "deleted": b"stale"})
    assert lab.client(servers[0]).get_many(["kept", "deleted"]) == {"kept": b"fresh"}


def test_a_successor_that_fails_later_leaves_the_old_one_its_state_dir(lab):
    relay, state = lab.relay(lab.memcached()), f"--state_dir={lab.folder}/state"
    old = lab.sharded([relay], state)
    client = lab.client(old)
    client.set("k", b"old")
    with pytest.raises(RuntimeError, match="cannot use state_dir"):
        replace(lab, old, [relay], "--state_dir=/dev/null/state")
    old.await_log("carries on")
    relay.cut()
    assert client.ask("delete k").startswith(b"SERVER_ERROR")
    old.stop()
    relay.mend()
    new = lab.sharded([relay], state)
    new.await_up(relay)
    assert lab.client(new).get("k") is None and "flush" not in new.log()


def test_sigusr2_starts_the_program_that_is_installed_now_unless_it_fails(lab):
    installed, config = lab.folder / "carpool", lab.folder / "carpool.yaml"
    installed.symlink_to(CARPOOL)
    text = lab.config_text({"main": {"servers": lab.memcached()}})
    config.write_text(text)
    old = lab.own(Proxy(str(installed), f"--config={config}", "--nowatch", f"--engine={ENGINE}"))
    client = lab.client(old)
    config.write_text("pools: 1")
    old.process.send_signal(signal.SIGUSR2)
    old.await_log("ended without taking over")
    assert pid_behind(client) == old.process.pid

    config.write_text(text)
    old.process.send_signal(signal.SIGUSR2)
    old.await_log("has taken over")
    new = int(re.search(r"with the id (\d+)", old.log())[1])
    lab.callback(os.kill, new, signal.SIGKILL)
    assert old.process.wait(30) == 0 and pid_behind(client) == new


def test_it_follows_a_release_that_passes_on_only_its_listeners(lab):
    """The first release's side: it offers them, and hangs up whatever the answer."""
    port = lab.own(wire.Port())
    listener = lab.own(socket.socket())
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((port.host, port.number))
    listener.listen()
    place = lab.own(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
    place.bind(f"\0carpool:{port.address}")
    place.listen()
    place.settimeout(30)

    def offer():
        while True:
            with place.accept()[0] as successor:
                socket.send_fds(successor, [b"L"], [listener.fileno()])
                successor.send(b".")
                if successor.recv(1) == b"R":
                    return place.close()

    waiting = lab.client(port)
    with ThreadPoolExecutor(1) as pool:
        offered = pool.submit(offer)
        new = replace(lab, port, [lab.memcached()])
        offered.result()
    assert pid_behind(waiting) == new.process.pid


def test_writes_still_reach_where_an_earlier_ejection_put_keys(lab):
    stays, relay = lab.memcached(), lab.relay(lab.memcached())
    old = lab.sharded([stays, relay], "--auto_eject")
    client = lab.client(old)
    [key] = lab.keys_on(old, relay)
    relay.cut()
    wire.wait_for(lambda: client.set(key, b"away") == b"STORED", "the ejection")
    relay.mend()
    old.await_up(relay)
    replace(lab, old, [stays, relay], "--auto_eject")
    assert old.process.wait(30) == 0 and lab.client(stays).get(key) == b"away"
    assert client.set(key, b"home") == b"STORED" and lab.client(stays).get(key) is None


@needs_memcached(1, 6, 10)
def test_a_doubt_that_is_handed_over_stays_with_its_replica(lab):
    healthy, frozen = servers = lab.memcacheds(2)
    flags = ["--timeout=1s", "--admin=127.0.0.1:0"]
    old = lab.replicated(servers, *flags)
    client, keys = lab.client(old), [f"k{number}" for number in range(20)]
    client.set_many(dict.fromkeys(keys, 1))
    frozen.freeze()
    client.talk("".join(f"incr {key} 1\r\n" for key in keys))
    client.set_many(dict.fromkeys(keys, 5))
    new = lab.carpool(f"--replicas={healthy.address},{frozen.address}", *flags, "--takeover",
                      listen=old.address)
    assert new.metrics()[f'server_keys_in_doubt{{server="{healthy.address}"}}'] == 0
    assert new.metrics()[f'server_keys_in_doubt{{server="{frozen.address}"}}'] > 0
    assert client.get_many(keys) == dict.fromkeys(keys, b"5")
    frozen.thaw()
