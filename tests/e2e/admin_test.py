"""The admin port: metrics, health checks and the way of a key."""

import re
import subprocess
from urllib.parse import quote

import pytest

from tests.harness.lab import CARPOOL
from tools.lab.wire import wait_for

ADMIN = "--admin=127.0.0.1:0"


def test_the_counters_equal_what_was_sent(lab):
    good, dead = lab.memcacheds(2)
    dead.kill()
    proxy = lab.configured({"main": {"servers": good}, "lost": {"servers": dead}}, ADMIN,
                           routes=[{"prefix": "lost:", "pool": "lost"}, {"pool": "main"}])
    for client in lab.client(proxy), lab.client(proxy):
        client.set("a", b"text")
        client.get_many(["a", "b", "a", "c", "lost:1"])
        client.ask("incr a 1")
        client.ask("delete lost:2")
    expected = {
        'requests_total{pool="main",command="get"}': 8, 'hits_total{pool="main"}': 4,
        'requests_total{pool="main",command="set"}': 2, 'misses_total{pool="main"}': 4,
        'errors_total{pool="main",command="get"}': 0, 'errors_total{pool="main",command="incr"}': 2,
        'errors_total{pool="lost",command="get"}': 2, "batches_total": 2, "batched_keys_total": 6,
        'errors_total{pool="lost",command="delete"}': 2, "collapsed_keys_total": 2,
        'request_latency_seconds_count{pool="main"}': 12,
        f'server_requests_total{{server="{good.address}"}}': 12,
        f'server_errors_total{{server="{good.address}"}}': 2,
        "connections": 2, "open_requests": 0,
        f'server_latency_seconds_count{{server="{good.address}"}}': 6,
        f'server_queued_requests{{server="{good.address}"}}': 0,
        f'server_weight_ratio{{pool="main",server="{good.address}"}}': 1,
        f'server_up{{server="{good.address}"}}': 1, f'server_up{{server="{dead.address}"}}': 0,
        f'server_owed_deletes{{server="{dead.address}"}}': 1}
    # Gauges follow a moment behind the replies.
    wait_for(lambda: expected.items() <= proxy.metrics().items(), "the metrics", 10)
    assert 64 <= proxy.metrics()[f'server_window_keys{{server="{good.address}"}}'] <= 2 * 65536


def test_counters_outlive_a_reload_and_a_queue_shows(lab):
    server = lab.memcached()
    proxy = lab.configured({"main": {"servers": server}}, ADMIN)
    client = lab.client(proxy)
    client.get("k")
    proxy.config_file.write_text(lab.config_text({"main": {"servers": server, "window": 2}}))
    proxy.await_log("in force")
    server.freeze()
    client.send("get a b c\r\n")
    wait_for(lambda: [proxy.metrics()[f'server_{name}{{server="{server.address}"}}']
                      for name in ("queued_requests", "keys_in_flight")] == [3, 2], "the queue")
    server.thaw()
    assert client.values() == {}
    assert proxy.metrics()['misses_total{pool="main"}'] == 4


def test_promtool_accepts_the_metrics_whatever_the_names(lab):
    odd = f'{lab.folder}/a"b\\c\udcff\x1b.sock'
    proxy = lab.carpool(f"--servers={odd}", ADMIN)
    lab.client(proxy).ask("get k")
    proxy.await_log("a\"b\\c\\xff\\x1b.sock is down")
    text = proxy.http("/metrics")[1]
    assert 'a\\"b\\\\c\\\\xff\\\\x1b.sock"} 0' in text
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


def test_the_alert_rules_and_the_manual_name_real_metrics(lab):
    subprocess.run(["promtool", "check", "rules", "examples/alerts.yml"], check=True)
    proxy = lab.configured({"new": {"servers": lab.memcached(), "warm_from": "old"},
                            "old": {"servers": lab.memcached()}}, ADMIN)
    text = proxy.http("/metrics")[1]
    with open("examples/alerts.yml") as rules, open("docs/reference/monitoring.md") as manual:
        assert set(re.findall(r"carpool_\w+", rules.read())) <= set(re.findall(r"\w+", text))
        assert set(re.findall(r"TYPE (?:carpool_)?(\w+)", text)) <= set(
            re.findall(r"`(\w+)", manual.read()))


def test_it_is_ready_while_some_server_is_up_and_it_is_not_draining(lab):
    server = lab.memcached()
    proxy = lab.sharded([server], ADMIN, "--drain_timeout=100s")
    client = lab.client(proxy)
    assert proxy.http("/readyz") == (200, "ok\n")
    server.kill()
    proxy.await_down(server, lambda: client.ask("get k"))
    assert (proxy.http("/healthz")[0], proxy.http("/readyz")[0]) == (200, 503)
    server.start()
    proxy.await_up(server)
    assert client.ask("version\r\nset k 0 0 5").startswith(b"VERSION")
    proxy.process.terminate()
    wait_for(lambda: proxy.http("/readyz") == (503, "draining\n"), "the drain")
    client.close()
    assert proxy.process.wait(30) == 0


def test_route_names_the_server_that_a_key_really_takes(lab):
    shards, replicas = lab.memcacheds(3), lab.memcacheds(2)
    proxy = lab.configured({"main": {"servers": shards}, "hot": {"replicas": replicas}}, ADMIN,
                           routes=[{"prefix": "hot:", "pool": "hot"}, {"pool": "main"}])
    client, direct = lab.client(proxy), {s.address: lab.client(s) for s in shards + replicas}
    for key in "a", "b&c", "<clé>", "hot:1", "hot:2", "hot:3":
        client.meta(f"mg {key} c N100")  # leaves a placeholder where writes are decided
        printed = subprocess.run([CARPOOL, "route", key, f"--config={proxy.config_file}"],
                                 check=True, capture_output=True, text=True).stdout
        for text in printed, proxy.http(f"/route?key={quote(key)}")[1]:
            route = f'prefix "{key[:4]}"' if "hot" in key else "no prefix"
            assert f"key {key}\nroute with {route}:" in text
            assert direct[re.search(r"server ([\d.:]*\d)", text)[1]].get(key) == b""
    assert proxy.http("/route")[0] == proxy.http("/route?key=" + "k" * 251)[0] == 400


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_it_takes_no_orders(lab, method):
    proxy = lab.sharded([lab.memcached()], ADMIN)
    assert proxy.http("/metrics", method)[0] >= 400
    assert proxy.http("/nothing")[0] == 404
