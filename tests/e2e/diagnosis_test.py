"""Why is the site slow? /top, `carpool top`, /config, and what the log says."""

import base64
import json
import os
import pty
import subprocess
import threading
import time

from tests.harness.lab import CARPOOL
from tools.lab.wire import wait_for

ADMIN = "--admin=127.0.0.1:0"


def name_of(client):
    return "%s:%d" % client.socket.getsockname()


def top_command(proxy):
    return [CARPOOL, "top", proxy.admin_url().split("/")[2]]


def test_a_key_with_one_percent_is_named_and_so_is_its_client(lab):
    proxy = lab.sharded([lab.memcached()], ADMIN)
    busy, quiet = lab.client(proxy), lab.client(proxy)
    numbers = iter(range(10**9))

    def is_named():
        for _ in range(20):
            busy.get_many([*(f"k{next(numbers)}" for _ in range(99)), "hot"])
        quiet.get("rare")
        top = proxy.json("/top")
        hottest, busiest = top["hottest_keys"][0], top["busiest_connections"][0]
        return (top["samples"] > 1000 and hottest["key"] == "hot"
                and 0.005 < hottest["share"] < 0.02 and busiest["client"] == name_of(busy))

    wait_for(is_named, "the hot key")
    top = proxy.json("/top")
    assert top["samples"] <= 4096 and top["busiest_hosts"][0]["client"] == "127.0.0.1"


def test_one_large_value_and_one_slow_request_stand_out_among_many(lab):
    quick, slow = lab.memcacheds(2)
    proxy = lab.configured({"main": {"servers": quick}, "far": {"servers": slow}}, ADMIN,
                           routes=[{"prefix": "far:", "pool": "far"}, {"pool": "main"}])
    client, waiter = lab.client(proxy), lab.client(proxy)
    slow.freeze()
    waiter.send("get far:1 far:2\r\n")
    wait_for(lambda: proxy.metrics()["open_requests"] == 2, "the get to be read")
    began = time.monotonic()
    for size in range(30):
        client.set_many({f"k{number}": b"x" * size for number in range(200)})
    client.set("large", b"x" * 300_000)
    waited = time.monotonic() - began
    slow.thaw()
    assert waiter.values() == {}

    top = proxy.json("/top")
    largest, slowest = top["largest_values"][0], top["slowest_requests"]
    assert (largest["key"], largest["command"], largest["bytes"]) == ("large", "set", 300_000)
    assert [it["client"] for it in slowest].count(name_of(waiter)) == 1
    assert slowest[0]["key"].startswith("far:") and slowest[0]["microseconds"] >= waited * 1e6
    assert proxy.metrics()['request_latency_seconds_sum{pool="far"}'] >= 2 * waited


def test_private_keys_show_only_their_prefixes_and_sampling_can_be_off(lab):
    pools = {"main": {"servers": lab.memcached()}}
    proxy = lab.configured(pools, ADMIN, top_keys="prefix")
    lab.client(proxy).set_many({"session:secret1": b"v", "session:secret2:x": b"v", "secret": b"v"})
    assert [it["key"] for it in proxy.json("/top")["hottest_keys"]] == ["session:*", "*"]
    assert "secret" not in proxy.http("/top")[1]
    lab.reconfigure(proxy, pools, top=False)
    top = proxy.json("/top")
    assert not any(top.values()) and top["enabled"] is False


def test_the_terminal_shows_the_same_and_a_key_cannot_steer_it(lab):
    server = lab.memcached()
    proxy = lab.sharded([server], ADMIN)
    key = base64.b64encode(b"\x1b]0;owned\x07\xff\xc2\x9b").decode()
    lab.client(proxy).meta(f"ms {key} 5000 b", b"x" * 5000)
    once = subprocess.run(top_command(proxy), capture_output=True, check=True, text=True).stdout
    assert r"ms \x1b]0;owned\x07\xff\xc2\x9b" in once and "\x1b" not in once
    assert server.address in once

    screen, terminal = pty.openpty()
    for descriptor in screen, terminal:
        lab.callback(os.close, descriptor)
    with subprocess.Popen(top_command(proxy), stdout=terminal) as live:
        watchdog = threading.Timer(60, os.write, [terminal, b"\x1b[J\x1b[J"])
        watchdog.start()
        drawn = b""
        while drawn.count(b"\x1b[J") < 2:
            drawn += os.read(screen, 65536)
        watchdog.cancel()
        live.kill()
    assert drawn.count(b"LARGEST VALUES") >= 2 and b"\x07" not in drawn

    proxy.stop()
    failed = subprocess.run(top_command(proxy), capture_output=True, text=True)
    assert failed.returncode == 1 and "no answer" in failed.stderr


def test_config_has_the_defaults_and_no_password_and_reads_back_the_same(lab):
    first, second, third = lab.memcacheds(3)
    logins = lab.folder / "logins"
    logins.write_text("ann:secret\n")
    proxy = lab.configured(
        {"main": {"replicas": [first, {"address": second, "zone": "b"}], "score": {"power": 2}},
         "spare": {"servers": [third], "timeout": "1.5s", "auto_eject": True}},
        ADMIN, "--max_owed_keys=7", auth_file=str(logins), at_once=True,
        routes=[{"prefix": "a:", "pool": "spare", "leases": "passive"},
                {"pool": "main", "leases": True}])
    proxy.guarded = True
    config = proxy.json("/config")
    assert "secret" not in proxy.http("/config")[1]
    assert {"max_owed_keys": 7, "drain_timeout": "5s", "watch": True, "threads": 2,
            "state_dir": None, "auth_file": str(logins)}.items() <= config.items()
    assert {"timeout": "1500ms", "deadline": "10s"}.items() <= config["pools"]["spare"].items()

    copy = lab.folder / "copy.json"
    copy.write_text(json.dumps(json.loads(json.dumps(config), object_hook=lambda it: {
        key: value for key, value in it.items() if value not in (None, "")})))
    proxy.stop()
    again = lab.carpool(f"--config={copy}", listen=None)
    again.guarded = True
    assert again.json("/config") == config


def test_a_reload_logs_what_changed_and_a_failed_one_shows(lab):
    first, second = lab.memcacheds(2)
    proxy = lab.configured({"main": {"servers": [first]}}, ADMIN)
    pools = {"main": {"servers": [second, first], "timeout": "9s"}}
    lab.reconfigure(proxy, pools, allow_flush=False)
    assert [line.split("info: ")[1] for line in proxy.log().splitlines()
            if " becomes " in line or line.endswith(("is added", "is removed"))] == [
        "allow_flush: true becomes false", f"pools.main.servers: {second.address} is added",
        'pools.main.timeout: "20s" becomes "9s"']

    proxy.config_file.write_text("pools: {main: {servres: a}}\n")
    wait_for(lambda: "servres" in proxy.json("/status.json").get("reloadError", ""), "the error")
    wait_for(lambda: proxy.metrics()["reload_failed"] == 1, "the metric")
    lab.reconfigure(proxy, pools, allow_flush=False)
    wait_for(lambda: not proxy.json("/status.json")["reloadError"], "the error to go")
    proxy.await_log("no setting in force has changed")


def test_an_outage_has_its_time_and_reason_after_it_has_ended(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], ADMIN)
    began, label = int(time.time()), f'{{server="{relay.address}"}}'
    relay.cut()
    proxy.await_down(relay, lambda: lab.client(proxy).ask("get k"))
    assert began <= proxy.metrics()[f"server_last_outage_time_seconds{label}"] <= time.time()
    assert proxy.metrics()[f"server_errors_total{label}"] > 0
    assert proxy.notes()[0].startswith("is down: ") and "(since 20" in proxy.notes()[0]
    relay.mend()
    proxy.await_up(relay)
    assert proxy.notes()[0].startswith("went down at 20")


def test_reaching_the_connection_limit_is_logged_but_not_for_each_client(lab):
    proxy = lab.sharded([lab.memcached()], "--threads=1", "--max_connections=1")
    lab.client(proxy).get("k")
    assert all(lab.client(proxy).line().startswith(b"ERROR Too many") for _ in range(50))
    proxy.await_log("at the limit of 1 connections")
    assert proxy.log().count("at the limit") < 10
