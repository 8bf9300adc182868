"""The configuration file in a running proxy: routes, reloads and the examples."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.harness.lab import CARPOOL, TRAFFIC_CLASSES
from tools.lab.wire import wait_for

IN_FORCE = "the new configuration is in force"


def check(path, *flags):
    return subprocess.run([CARPOOL, "--check", f"--config={path}", *flags],
                          capture_output=True, text=True)


@pytest.mark.parametrize("example", sorted(Path("examples").rglob("*.yaml")), ids=str)
def test_every_example_loads(example):
    result = check(example)
    assert (result.returncode, result.stderr) == (0, "")
    assert "pool " in result.stdout


def test_check_says_where_the_mistake_is(lab):
    path = lab.folder / "carpool.yaml"
    assert str(path) in check(path).stderr
    path.write_text("pools:\n  main:\n    servers: a\n    timout: 1s\n")
    result = check(path)
    assert result.returncode == 1
    assert f"{path}:4: unknown key 'timout' in main; did you mean 'timeout'?" in result.stderr


def test_flags_override_the_file(lab):
    proxy = lab.configured({"main": {"servers": lab.memcached()}}, "--threads=3", threads=1)
    assert proxy.stats()["threads"] == 3


def test_the_longest_prefix_wins(lab):
    servers = dict(zip(["rest", "hot", "hotter"], lab.memcacheds(3)))
    proxy = lab.configured(
        {name: {"servers": server} for name, server in servers.items()},
        routes=[{"pool": "rest"}, {"prefix": "h:", "pool": "hot"},
                {"prefix": "h:h:", "pool": "hotter"}])
    homes = {"h": "rest", "xh:": "rest", "h:": "hot", "h:h": "hot", "h:h:1": "hotter"}
    client = lab.client(proxy)
    client.set_many(homes)
    assert list(client.get_many(homes)) == list(homes)
    for name, server in servers.items():
        assert set(lab.client(server).get_many(homes).values()) == {name.encode()}
    assert client.ask("flush_all") == b"OK" and client.get_many(homes) == {}


def test_a_key_with_no_route_is_an_error(lab):
    proxy = lab.configured({"main": {"servers": lab.memcached()}},
                           routes={"prefix": "a", "pool": "main"})
    assert lab.client(proxy).ask("get b") == b"SERVER_ERROR no route for key"


def replace(path, text):
    path.with_suffix(".new").write_text(text)
    os.replace(path.with_suffix(".new"), path)


def test_a_swapped_symlink_is_noticed(lab):
    first, second = lab.memcacheds(2)
    for name, server in [("one", first), ("two", second)]:
        (lab.folder / name).mkdir()
        (lab.folder / name / "c.yaml").write_text(lab.config_text({"main": {"servers": server}}))
    (lab.folder / "current").symlink_to("one")
    proxy = lab.carpool(f"--config={lab.folder}/current/c.yaml", "--nomigrate")
    client = lab.client(proxy)
    lab.client(second).set("k", b"second")
    assert client.get("k") is None
    (lab.folder / "next").symlink_to("two")
    os.replace(lab.folder / "next", lab.folder / "current")
    wait_for(lambda: client.get("k") == b"second", "the new pool")


def test_100_reloads_under_load_lose_nothing_and_keep_the_connections(lab):
    *servers, extra = lab.memcacheds(3)
    proxy = lab.configured({"main": {"servers": servers}})
    lab.load(proxy, "--workload=mixed", "--keys=1000", "--duration=0")
    descriptors = len(os.listdir(f"/proc/{proxy.process.pid}/fd"))
    load_flags = ["--workload=mixed", "--keys=1000", "--nopreload", "--duration=1s"]
    load = lab.start_load(proxy, *load_flags)
    for number in range(100):
        if load.poll() is not None:
            lab.finish_load(load)
            load = lab.start_load(proxy, *load_flags)
        text = lab.config_text({"main": {"servers": servers}, f"p{number}": {"servers": extra}},
                               routes=[{"pool": "main"}, {"prefix": "!", "pool": f"p{number}"}])
        replace(proxy.config_file, text[:-20] if number == 50 else text)
        proxy.process.send_signal(signal.SIGHUP)
        if number == 50:
            proxy.await_log("the old configuration stays")
        pool = f"p{49 if number == 50 else number}:servers"
        wait_for(lambda: pool in proxy.stats("pools"), "the reload")
    lab.finish_load(load)
    assert proxy.stats()["upstream_connects"] <= 2 * 2 * TRAFFIC_CLASSES
    wait_for(lambda: len(os.listdir(f"/proc/{proxy.process.pid}/fd")) <= descriptors + 1,
             "the descriptors to be as before, but for the survey of the new server")


def test_a_request_in_flight_outlives_its_server_in_the_configuration(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.configured({"main": {"servers": relay}})
    client = lab.client(proxy)
    client.set("k", b"v")
    hold = relay.hold_reply(b"VALUE")
    client.send("get k\r\n")
    hold.await_catch()
    replace(proxy.config_file, lab.config_text({"main": {"servers": lab.memcached()}}, threads=5))
    proxy.await_log(IN_FORCE)
    hold.release()
    assert client.values() == {"k": b"v"}
    proxy.await_log("'threads' has changed, which takes effect only at a restart")


def test_a_replica_that_is_taken_out_and_put_back_serves_nothing_old(lab):
    staying, leaving = lab.memcacheds(2)
    proxy = lab.configured({"main": {"replicas": [staying, leaving]}}, "--nomigrate",
                           "--norefill")
    client = lab.client(proxy)
    client.set("k", b"old")
    replace(proxy.config_file, lab.config_text({"main": {"replicas": [staying]}}))
    wait_for(lambda: proxy.stats("pools")["main:servers"] == 1, "the replica to leave")
    client.set("k", b"new")
    replace(proxy.config_file, lab.config_text({"main": {"replicas": [staying, leaving]}}))
    wait_for(lambda: proxy.stats("pools")["main:servers"] == 2, "the replica to return")
    proxy.await_up(leaving)
    assert lab.client(leaving).get("k") is None
