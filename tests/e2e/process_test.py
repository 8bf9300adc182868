"""The program: its flags, sockets, threads and signals."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.harness.lab import CARPOOL
from tools.lab import wire


def run(*flags):
    return subprocess.run([CARPOOL, *flags], capture_output=True, text=True, timeout=30)


def reactors(proxy):
    tasks = Path(f"/proc/{proxy.process.pid}/task").iterdir()
    return [task for task in tasks if (task / "comm").read_text().startswith("reactor")]


@pytest.mark.parametrize("flag", [
    "--threads=0", "--threads=many", "--timeout=5", "--linger=-1us", "--listen=127.0.0.1:99999",
    "--servers=a:b", "--servers=", "--servers=a,a", "--connections=0", "--max_value_bytes=1x",
    "--writes=all", "--debt_overflow=maybe", "--replicas=b", "--no_such_flag=1"])
def test_a_bad_flag_is_named(flag):
    result = run("--check", "--servers=a", flag)
    assert result.returncode == 1
    assert flag[2:].split("=")[0] in result.stderr


def test_help_and_version_need_no_servers():
    assert "--state_dir" in run("--help").stdout
    assert run("--version").stdout.startswith("carpool 0.")
    assert run().returncode == 1


def test_an_address_in_use_is_reported(lab):
    server = lab.memcached()
    result = run(f"--servers={server.address}", f"--listen={server.address}")
    assert result.returncode == 1
    assert server.address in result.stderr and "in use" in result.stderr


@pytest.mark.parametrize("family", ["ipv6", "unix"])
def test_both_sides_take_other_kinds_of_socket(lab, family):
    if family == "unix":
        server, listen = lab.memcached(path=f"{lab.folder}/server"), f"{lab.folder}/proxy"
    else:
        server, listen = lab.memcached(port=wire.Port("::1")), "[::1]:0"
    proxy = lab.sharded([server], listen=listen)
    assert lab.client(proxy).set("k", b"v") == b"STORED"
    assert lab.client(server).get("k") == b"v"


def test_it_replaces_a_dead_socket_and_no_other_file(lab):
    server, path = lab.memcached(), lab.folder / "proxy"
    lab.sharded([server], listen=str(path)).kill()
    lab.sharded([server], listen=str(path)).stop()
    path.write_text("precious")
    assert run(f"--servers={server.address}", f"--listen={path}").returncode == 1
    assert path.read_text() == "precious"


def test_connections_spread_evenly_over_the_reactors(lab):
    proxy = lab.sharded([lab.memcached()], "--threads=4")
    for _ in range(99):
        assert lab.client(proxy).get("k") is None
    stats = proxy.stats("reactors")
    assert all(22 <= stats[f"{i}:curr_connections"] <= 28 for i in range(4)), stats


def test_the_affinity_mask_sets_the_number_of_reactors(lab):
    core = str(max(os.sched_getaffinity(0)))
    proxy = lab.carpool(f"--servers={lab.memcached().address}", wrapper=["taskset", "-c", core])
    assert len(reactors(proxy)) == 1


def test_pinning_gives_each_reactor_a_core(lab):
    cores = sorted(os.sched_getaffinity(0))[:2]
    proxy = lab.sharded([lab.memcached()], "--pin", f"--threads={len(cores)}")
    masks = [list(os.sched_getaffinity(int(task.name))) for task in reactors(proxy)]
    assert sorted(masks) == [[core] for core in cores]


def test_idle_reactors_never_wake(lab):
    proxy = lab.sharded([lab.memcached()], "--timeout=1s")
    lab.load(proxy, "--workload=fanin", "--keys=100", "--duration=0.2s")
    quiet = lab.client(proxy)

    def sleeps_for_a_second():
        before = [(task / "schedstat").read_text() for task in reactors(proxy)]
        quiet.socket.settimeout(1)
        with pytest.raises(TimeoutError):
            quiet.line()
        return before == [(task / "schedstat").read_text() for task in reactors(proxy)]

    wire.wait_for(sleeps_for_a_second, "a second in which no reactor runs")


def test_sigterm_lets_open_requests_finish(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--drain_timeout=60s")
    busy, idle = lab.client(proxy), lab.client(proxy)
    idle.set("k", b"v")
    hold = relay.hold_reply(b"VALUE")
    busy.send("get k\r\n")
    hold.await_catch()
    proxy.process.terminate()
    assert idle.rest() == b""
    wire.wait_for(lambda: not wire.accepts(proxy.address), "new clients to be refused")
    hold.release()
    assert busy.rest() == b"VALUE k 0 1\r\nv\r\nEND\r\n"
    assert proxy.process.wait(30) == 0


def test_the_drain_has_a_deadline(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--drain_timeout=100ms", "--timeout=1h")
    hold = relay.hold_request(b"set")
    client = lab.client(proxy)
    client.send("set k 0 0 1\r\nv\r\n")
    hold.await_catch()
    proxy.stop()
    assert b"STORED" not in client.rest()
