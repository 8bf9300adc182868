"""Starting under a service manager, on a kernel that refuses io_uring, and in another's place."""

import socket
import sys
import threading

import pytest

from tests.harness.lab import CARPOOL
from tools.lab import wire
from tools.lab.servers import Carpool

# Runs a command under a seccomp filter that fails io_uring_setup with EPERM, as Docker's does.
WITHOUT_IO_URING = [sys.executable, "-c", """
import ctypes, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 425), (6, 0, 0, 0x50001), (6, 0, 0, 0x7fff0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(code))) == 0
os.execv(sys.argv[1], sys.argv[1:])
"""]


def test_it_falls_back_to_epoll_with_one_line_unless_told_not_to(lab):
    server = lab.memcached()
    proxy = lab.sharded([server], "--engine=auto", wrapper=WITHOUT_IO_URING)
    assert lab.client(proxy).set("k", b"v") == b"STORED"
    assert proxy.log().count("using epoll") == 1 and "reactors on epoll" in proxy.log()
    with pytest.raises(RuntimeError, match="cannot set up io_uring"):
        lab.sharded([server], "--engine=io_uring", wrapper=WITHOUT_IO_URING)


def test_it_tells_systemd_when_it_is_ready_and_when_it_stops(lab):
    manager = lab.own(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(lab.folder / "notify"))
    manager.settimeout(30)
    proxy = lab.sharded([lab.memcached()], wrapper=["env", f"NOTIFY_SOCKET={lab.folder}/notify"])
    assert manager.recv(100) == b"READY=1"
    proxy.stop()
    assert manager.recv(100) == b"STOPPING=1"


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
    try:
        return proxy.stats()["pid"] == proxy.process.pid
    except (ValueError, OSError):  # the old process took the connection as it began to drain
        return False


def test_the_new_process_takes_over_the_debts_too(lab):
    server = lab.memcached()
    relay, state = lab.relay(server), f"--state_dir={lab.folder}/state"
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
