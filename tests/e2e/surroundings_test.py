"""What goes on round carpool: pauses, signals, systemd, seccomp, log readers, others' locks."""

import fcntl
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from tests.harness.lab import CARPOOL, ENGINE
from tools.lab import wire


def test_a_reply_that_came_while_it_was_stopped_is_no_timeout(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--threads=1", "--timeout=1s")
    client = lab.client(proxy)
    client.set("k", b"v")
    hold = relay.hold_reply(b"VALUE")
    client.send("get k\r\n")
    hold.await_catch()
    proxy.freeze()
    hold.release()
    time.sleep(1.2)  # the pause is the fault
    proxy.thaw()
    assert client.values() == {"k": b"v"}
    assert proxy.stats()["upstream_failures"] == 0


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTTIN", "SIGTTOU"])
def test_it_serves_on_after_twemproxys_signals(lab, name):
    proxy = lab.sharded([lab.memcached()])
    proxy.process.send_signal(signal.Signals[name])
    assert lab.client(proxy).set("k", b"v") == b"STORED"
    # In a session of its own, the kernel would have discarded the two that stop a process.
    with open(f"/proc/{proxy.process.pid}/status") as status:
        ignored = int(status.read().partition("SigIgn:")[2].split()[0], 16)
    assert ignored >> (signal.Signals[name] - 1) & 1


def test_writes_go_on_while_nobody_reads_the_log(lab):
    servers, port, admin = lab.memcacheds(2), lab.own(wire.Port()), lab.own(wire.Port())
    reader, writer = os.pipe()
    log = lab.enter_context(open(reader, "rb", buffering=0))
    os.write(writer, b"\n" * fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ))
    process = lab.enter_context(subprocess.Popen(
        [CARPOOL, f"--engine={ENGINE}", f"--listen={port.address}", f"--admin={admin.address}",
         f"--replicas={servers[0].address},{servers[1].address}", "--timeout=20s"], stderr=writer))
    lab.callback(process.kill)
    os.close(writer)
    wire.wait_for(lambda: wire.accepts(admin.address), "the admin port")
    servers[0].kill()
    client = lab.client(port)
    assert all(client.set(f"k{number}", b"v") == b"STORED" for number in range(20))
    metrics = lab.client(admin)
    metrics.send("GET /metrics HTTP/1.0\r\n\r\n")
    assert int(metrics.rest().partition(b"\ncarpool_dropped_log_lines_total ")[2].split()[0]) > 0
    log.read(1 << 20)
    process.terminate()
    assert b" log lines were dropped\n" in log.readall()


@pytest.mark.parametrize("until", ["a moment", "the drain"])
def test_a_reader_of_the_debts_costs_no_flush(lab, until):
    server = lab.memcached()
    relay = lab.relay(server)
    proxy = lab.replicated([relay, lab.memcached()], f"--state_dir={lab.folder}/state",
                           "--norefill")
    client = lab.client(proxy)
    client.set_many({"k": b"old", "untouched": b"old"})
    relay.cut()
    with closing(sqlite3.connect(lab.folder / "state/debts.sqlite")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM debts").fetchall()
        assert client.ask("delete k") == b"DELETED"
        if until == "the drain":
            proxy.process.terminate()
            proxy.await_log("draining")
    proxy.stop()
    proxy.start()
    relay.mend()
    proxy.await_up(relay)
    assert lab.client(server).get_many(["k", "untouched"]) == {"untouched": b"old"}


def test_memcached_tool_ends_its_dump_at_once(lab):
    proxy = lab.sharded([lab.memcached()])
    client = lab.client(proxy)
    client.send("lru_crawler metadump all\r\n")
    assert client.rest() == b"ERROR a proxy has no keys to list; ask each server\r\n"
    assert subprocess.run(["/usr/share/memcached/scripts/memcached-tool", proxy.address, "dump"],
                          capture_output=True, timeout=30).stdout == b""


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
    assert b"SIGUSR2" in manager.recv(100)
    proxy.stop()
    assert manager.recv(100) == b"STOPPING=1"
